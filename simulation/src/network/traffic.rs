//! What the simulation learns by listening in: who leads, when a client changes session, and which jobs do work.

use super::Net;
use crate::journal;
use crate::process::Process;
use dfs_common::net::{Frame, Target};
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockCall, BlockRequest, BlockResult, BuildPart};
use dfs_common::wire::meta::{MetaReply, MetaRequest, MetaResult};

/// A client's longer requests are batches, which are not worth decoding.
const SHORT_REQUEST_BYTES: usize = 256;

/// Returns what to count if the request succeeds. Background work counts only while faults are being injected.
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
            MetaRequest::FindChunks(_) => return Some("chunks lent"),
            _ => {}
        }
        return None;
    }
    if caller.identity.role != Role::Meta || !net.0.lock().in_storm {
        return None;
    }
    Some(match request.message::<BlockCall>().ok()?.request {
        BlockRequest::Delete { .. } => "job: collect",
        BlockRequest::Decode { .. } => "job: convert",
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
    let is_done = match reply.message::<MetaResult>() {
        Ok(Ok(MetaReply::Chunks { layouts, .. })) => !layouts.is_empty(),
        _ => job.starts_with("job") && matches!(reply.message::<BlockResult>(), Ok(Ok(_))),
    };
    if is_done {
        journal::count(job);
    }
}
