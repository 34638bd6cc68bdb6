//! Block servers on real files, in one binary so that it is linked once.

mod building;
mod disks;
mod grants;
mod rig;
mod store;
