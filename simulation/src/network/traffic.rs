//! What the simulation learns by listening in: who leads, when a client changes session, and which jobs do work.

use super::Net;
use crate::journal;
use crate::process::Process;
use dfs_common::net::{Frame, Target};
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockCall, BlockRequest, BlockResult, BuildPart};
use dfs_common::wire::meta::MetaRequest;

/// A client's longer requests are batches, which are not worth decoding.
const SHORT_REQUEST_BYTES: usize = 256;

/// Returns the background work that the request asks for, if faults are being injected.
pub(super) fn observe(net: &Net, caller: &Process, target: &Target, request: &Frame) -> Option<&'static str> {
    if !target.certified_name.ends_with(&Role::Block.certified_name()) {
        if request.head.len() > SHORT_REQUEST_BYTES && caller.identity.role == Role::Host {
            caller.note_batch();
            return None;
        }
        match request.message().ok()? {
            MetaRequest::Commit(_) => caller.note_batch(),
            MetaRequest::OpenSession { .. } => caller.note_session_request(&request.head),
            MetaRequest::Heartbeat(_) => net.0.lock().leader.clone_from(&target.address),
            _ => {}
        }
        return None;
    }
    if caller.identity.role != Role::Meta || !net.0.lock().in_storm {
        return None;
    }
    Some(match request.message::<BlockCall>().ok()?.request {
        BlockRequest::Delete { .. } => "job: collect",
        BlockRequest::List { verify: true, .. } => "job: scrub",
        BlockRequest::List { verify: false, .. } => "job: sweep",
        BlockRequest::Build(build) => match build.sources.iter().find(|old| old.stripe == build.target.stripe) {
            Some(old) if old.servers.len() != build.target.servers.len() => "job: widen",
            Some(_) => "job: repair or move",
            None if build.parts.iter().any(|part| matches!(part, BuildPart::Inline { .. })) => "job: pack",
            None => "job: compact",
        },
        _ => return None,
    })
}

pub(super) fn count_if_done(job: &str, reply: &Frame) {
    if let Ok(Ok(_)) = reply.message::<BlockResult>() {
        journal::count(job);
    }
}
