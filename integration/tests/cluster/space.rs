//! Space is counted truly, refused honestly, and comes back.

use dfs_integration::*;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

crate::in_both_modes!(a_full_cluster_refuses_at_write_and_keeps_all_it_accepted);

fn a_full_cluster_refuses_at_write_and_keeps_all_it_accepted(options: &str) {
    let cluster = Cluster::empty();
    shell("truncate -s 300M disk; mkfs.ext4 -qm0 disk; mkdir data; mount -o loop disk data", cluster.root());
    cluster.up(&[]);
    succeed(&mut cluster.command(&["set", "delete-grace", "0s"]));
    let mount = cluster.mount("a", options);
    let promised =
        nix::sys::statvfs::statvfs(&mount).map(|stat| stat.blocks_available() * stat.fragment_size()).unwrap();
    let mut file = File::create(mount.join("f")).unwrap();
    let mut blocks = 0;
    let error = loop {
        match file.write_all(&noise(blocks, MIB / 4)) {
            Ok(()) => blocks += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    drop(file);
    let written = blocks * MIB as u64 / 4;
    assert!(written.abs_diff(promised) < promised / 10, "df promised {promised}, and {written} fitted");
    let kept = fs::read(cluster.mount("b", "").join("f")).unwrap();
    assert!(
        kept.len() as u64 == written
            && kept.chunks(MIB / 4).zip(0..).all(|(block, seed)| block == noise(seed, MIB / 4))
    );

    fs::remove_file(mount.join("f")).unwrap();
    eventually("there is room again", || fs::write(mount.join("g"), noise(0, 20 * MIB)).is_ok());
}

#[test]
fn a_copy_shares_its_data_which_goes_with_the_last_holder() {
    let cluster = Cluster::start(&[]);
    succeed(&mut cluster.command(&["set", "delete-grace", "0s"]));
    succeed(&mut cluster.command(&["set", "trash-keep", "off"]));
    let (a, b) = (cluster.mount("a", ""), cluster.mount("b", ""));
    let data = noise(1, 40 * MIB);
    fs::write(a.join("original"), &data).unwrap();
    let full = cluster.block_bytes();
    shell("cp original copy", &b);
    assert!(cluster.block_bytes() < full + MIB as u64);

    let open = File::open(b.join("copy")).unwrap();
    shell("rm original copy", &a);
    eventually("the original goes", || cluster.status()["orphans"] == 1);
    let mut kept = vec![0; data.len()];
    open.read_exact_at(&mut kept, 0).unwrap();
    assert!(kept == data);
    drop(open);
    eventually("the space returns", || {
        cluster.status()["inodes"] == 1 && cluster.block_bytes() < full - 59 * MIB as u64
    });
}
