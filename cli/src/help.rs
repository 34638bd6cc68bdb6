//! The first page of help, with the commands in groups.

use clap::Command;
use std::fmt::Write;

pub const EXAMPLES: &str = "Examples:
  dfs up                                   Try it on this machine
  sudo dfs init --disk /mnt/disk1          Start a real cluster; it prints what to paste on the other machines
  sudo dfs status                          See what can fail without loss

`dfs COMMAND --help` has each command's flags and examples.";

const GROUPS: [(&str, &[&str]); 10] = [
    ("Try it", &["up", "down"]),
    ("Set up machines", &["init", "invite", "join", "mount"]),
    ("Use files without a mount", &["ls", "cat", "sheet", "put", "get", "mkdir", "mv", "rm", "find", "du", "shell"]),
    ("Keep and undo", &["trash", "snapshot", "clone", "log", "watch"]),
    ("Share among people", &["user", "login", "logout", "quota"]),
    ("Choose how data is stored", &["policy", "plan", "label"]),
    ("Look", &["status", "jobs", "members", "info", "top", "doctor", "bench"]),
    ("Maintain", &["set", "drain", "remove", "revoke", "scrub", "fsck"]),
    ("Survive a disaster", &["backup", "restore", "recover"]),
    ("Run a server", &["meta-server", "block-server", "gateway"]),
];

pub fn grouped(command: Command) -> Command {
    let mut listing = String::new();
    for (heading, names) in GROUPS {
        let _ = writeln!(listing, "{heading}:");
        for member in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let _ = writeln!(listing, "  {:14}{}", member.get_name(), member.get_about().cloned().unwrap_or_default());
        }
        listing.push('\n');
    }
    command.help_template(format!("{{about}}\n\nUsage: {{usage}}\n\n{listing}Options:\n{{options}}{{after-help}}"))
}

#[cfg(test)]
mod tests {
    use super::GROUPS;

    #[test]
    fn every_command_is_in_one_group() {
        let command = crate::command();
        let shown = command.get_subcommands().filter(|command| !command.is_hide_set()).map(clap::Command::get_name);
        assert!(shown.eq(GROUPS.iter().flat_map(|(_, names)| names.iter().copied())));
        command.debug_assert();
    }
}
