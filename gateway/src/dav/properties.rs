//! A client's own properties. Each is an xattr, so it follows its file through renames, snapshots and the trash.

use super::{Visit, failure};
use crate::problem::Problem;
use axum::http::StatusCode;
use dav_server::fs::{DavProp, FsResult};
use std::path::PathBuf;
use xmltree::Element;

/// The namespace, the prefix, the name and the XML.
type Stored = (Option<String>, Option<String>, String, String);

fn xattr_name(property: &DavProp) -> String {
    let whole = format!("{}\0{}", property.namespace.as_deref().unwrap_or_default(), property.name);
    format!("dav.{}", &blake3::hash(whole.as_bytes()).to_hex()[..32])
}

impl Visit {
    /// One who may not read the file sees none.
    pub(super) async fn properties(&self, path: PathBuf) -> FsResult<Vec<DavProp>> {
        let xattrs = match self.fs.user_xattrs(&path).await {
            Err(error) if error.errno() == libc::EACCES => return Ok(Vec::new()),
            xattrs => xattrs.map_err(failure)?,
        };
        let ours = xattrs.iter().filter(|(name, _)| name.starts_with(b"user.dav."));
        let stored = ours.filter_map(|(_, value)| serde_json::from_slice::<Stored>(value).ok());
        // Anyone with a mount can write an xattr, and the library writes names as they are.
        let property = |(.., xml): Stored| {
            let parsed = super::is_harmless(xml.as_bytes()).then(|| Element::parse(xml.as_bytes()));
            let Element { name, prefix, namespace, .. } = parsed?.ok()?;
            Some(DavProp { name, prefix, namespace, xml: Some(xml.into()) })
        };
        Ok(stored.filter_map(property).collect())
    }

    pub(super) async fn patch_properties(
        &self,
        path: PathBuf,
        patch: Vec<(bool, DavProp)>,
    ) -> FsResult<Vec<(StatusCode, DavProp)>> {
        let mut outcomes = Vec::new();
        for (sets, mut property) in patch {
            let xml = String::from_utf8_lossy(&property.xml.take().unwrap_or_default()).into_owned();
            let value = serde_json::json!([property.namespace, property.prefix, property.name, xml]).to_string();
            let status = match self.fs.set_user_xattr(&path, &xattr_name(&property), sets.then(|| value.into())).await {
                Err(error) if error.errno() != libc::ENODATA => Problem::from(error).status,
                _ => StatusCode::OK,
            };
            outcomes.push((status, property));
        }
        Ok(outcomes)
    }
}
