//! Running a machine's servers as systemd services.

use super::files::make_folder;
use super::layout::{Layout, Server};
use super::{CONFIG_DIR, DATA_DIR};
use anyhow::{Context, ensure};
use dfs_common::trust::Role;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

const LOCAL_UNITS: &str = "/etc/systemd/system";
const PACKAGED_UNITS: [&str; 2] = ["/usr/lib/systemd/system", "/lib/systemd/system"];
const PACKAGED_BINARY: &str = "/usr/bin/dfs";
const LOCAL_BINARY: &str = "/usr/local/bin/dfs";
const META_UNIT: &str = "dfs-meta.service";
const UNITS: [(&str, &str); 3] = [
    (META_UNIT, include_str!("../../../scripts/systemd/dfs-meta.service")),
    ("dfs-gateway.service", include_str!("../../../scripts/systemd/dfs-gateway.service")),
    ("dfs-block@.service", include_str!("../../../scripts/systemd/dfs-block@.service")),
];
const SYSUSERS: &str = include_str!("../../../scripts/systemd/dfs.sysusers");
const SYSCTL: &str = include_str!("../../../scripts/systemd/dfs.sysctl");
const SYSCTL_FILE: &str = "/etc/sysctl.d/30-dfs.conf";
const HELPERS: [&str; 3] = ["/sbin/mount.dfs", "/sbin/mount.fuse.dfs", "/sbin/umount.fuse.dfs"];

pub fn is_usable() -> bool {
    nix::unistd::geteuid().is_root() && Path::new("/run/systemd/system").is_dir()
}

fn is_packaged() -> bool {
    PACKAGED_UNITS.iter().any(|folder| Path::new(folder).join(META_UNIT).exists())
}

pub fn unit(server: &Server) -> String {
    if server.role() == Role::Meta { META_UNIT.into() } else { format!("dfs-block@{}.service", server.number) }
}

/// After `cargo install`, puts in place what the package would have.
pub fn install() -> anyhow::Result<()> {
    if is_packaged() {
        return Ok(());
    }
    // The servers' user may not be able to enter the home directory that this binary is in.
    let binary = std::env::current_exe()?;
    if binary != Path::new(LOCAL_BINARY) {
        put(Path::new(LOCAL_BINARY), &fs::read(binary)?, 0o755)?;
    }
    for helper in HELPERS.iter().filter(|helper| Path::new(helper).symlink_metadata().is_err()) {
        symlink(LOCAL_BINARY, helper).with_context(|| format!("cannot create {helper}"))?;
    }
    for (name, text) in UNITS {
        put(&Path::new(LOCAL_UNITS).join(name), text.replace(PACKAGED_BINARY, LOCAL_BINARY).as_bytes(), 0o644)?;
    }
    put(Path::new(SYSCTL_FILE), SYSCTL.as_bytes(), 0o644)?;
    // Larger socket buffers only help, and a container may not have them.
    let _ = run(Command::new("systemctl").args(["restart", "systemd-sysctl.service"]));
    put(Path::new("/etc/sysusers.d/dfs.conf"), SYSUSERS.as_bytes(), 0o644)?;
    run(Command::new("systemd-sysusers").arg("dfs.conf"))
}

/// Returns once each server listens.
pub fn start(layout: &Layout) -> anyhow::Result<()> {
    let binary = if is_packaged() { PACKAGED_BINARY } else { LOCAL_BINARY };
    for server in &layout.servers {
        let path = Path::new(LOCAL_UNITS).join(format!("{}.d/paths.conf", unit(server)));
        put(&path, drop_in(layout, server, binary).as_bytes(), 0o644)?;
    }
    let units: Vec<_> = layout.servers.iter().map(unit).collect();
    run(Command::new("systemctl").arg("daemon-reload"))?;
    run(Command::new("systemctl").arg("enable").args(&units))?;
    run(Command::new("systemctl").arg("restart").args(&units))
}

fn drop_in(layout: &Layout, server: &Server, binary: &str) -> String {
    let backups = (server.role() == Role::Meta).then(|| layout.backups());
    let folders: Vec<_> = [server.data.clone()].into_iter().chain(backups).collect();
    let list = |prefix| folders.iter().map(|folder| escaped(prefix, folder)).collect::<Vec<_>>().join(" ");
    // With the `-`, a missing folder is left to the server, which explains it better.
    let mut text = format!(
        "# Where this server's data is. Written by dfs.\n[Unit]\nRequiresMountsFor={}\n\n[Service]\nReadWritePaths={}\n",
        list(""),
        list("-")
    );
    if layout.config_dir != Path::new(CONFIG_DIR) {
        let config = escaped("", &layout.config_of(server)).replace('$', "$$");
        text += &format!("ExecStart=\nExecStart={binary} {}-server --config {config}\n", server.role().label());
    }
    if server.role() == Role::Block
        && (layout.config_dir != Path::new(CONFIG_DIR) || layout.data_dir != Path::new(DATA_DIR))
    {
        let secrets = [layout.config_dir.join(super::META_FILE), layout.data_dir.join("meta"), layout.backups()];
        text += &format!("InaccessiblePaths={}\n", secrets.map(|path| escaped("-", &path)).join(" "));
    }
    text
}

/// One word of a unit file. A layout's paths have no control characters.
fn escaped(prefix: &str, path: &Path) -> String {
    format!("\"{prefix}{}\"", path.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"").replace('%', "%%"))
}

fn put(path: &Path, contents: &[u8], mode: u32) -> anyhow::Result<()> {
    path.parent().map(make_folder).transpose()?;
    let draft = path.with_added_extension("new");
    let write = || {
        fs::write(&draft, contents)?;
        fs::set_permissions(&draft, fs::Permissions::from_mode(mode))?;
        fs::File::open(&draft)?.sync_all()?;
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn run(command: &mut Command) -> anyhow::Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {}", said.split_whitespace().collect::<Vec<_>>().join(" "));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_word_of_a_drop_in() {
        let server = Server {
            number: 2,
            name: "nas-disk2".into(),
            data: r#"/srv/a "b" 100%\/dfs-block"#.into(),
            listen: "127.0.0.1:7402".parse().unwrap(),
            address: "127.0.0.1:7402".into(),
        };
        let (config_dir, data_dir) = ("/opt/$HOME".into(), DATA_DIR.into());
        let layout = Layout {
            behind_nat: false,
            config_dir,
            data_dir,
            name: "nas".into(),
            zone: String::new(),
            servers: vec![],
            client: None,
        };
        let text = drop_in(&layout, &server, PACKAGED_BINARY);
        for line in [
            r#"RequiresMountsFor="/srv/a \"b\" 100%%\\/dfs-block""#,
            r#"ReadWritePaths="-/srv/a \"b\" 100%%\\/dfs-block""#,
            r#"ExecStart=/usr/bin/dfs block-server --config "/opt/$$HOME/block-2.toml""#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in {text}");
        }
    }
}
