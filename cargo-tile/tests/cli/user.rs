//! A user's folder, and commands run in it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// All packages share it, so that tile and its dependencies are built once.
pub fn target_dir() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("user")
}

pub struct User {
    _home: TempDir,
    pub dir: PathBuf,
}

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl User {
    /// An empty folder, whose path has a space and a letter outside ASCII.
    pub fn empty() -> Self {
        let home = tempfile::tempdir().unwrap();
        let dir = home.path().join("my prøject");
        fs::create_dir(&dir).unwrap();
        Self { _home: home, dir }
    }

    /// A package from `cargo tile new`, with the versions of dependencies that this checkout locks.
    pub fn package(name: &str, arch: &str) -> Self {
        let mut user = Self::empty();
        user.tile(&["new", name, "--arch", arch]).expect(0);
        user.dir.push(name);
        fs::copy(checkout().join("Cargo.lock"), user.dir.join("Cargo.lock")).unwrap();
        user
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.dir.join(file)).unwrap()
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        let path = self.dir.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn edit(&self, file: &str, old: &str, new: &str) {
        let text = self.read(file);
        assert!(text.contains(old), "{file} lacks {old}");
        self.write(file, text.replacen(old, new, 1));
    }

    /// The names in one of the package's folders, in order.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.dir.join(folder)).unwrap();
        let mut names =
            Vec::from_iter(entries.map(|e| e.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }

    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.dir)
            .env_remove("TILE_ARCH")
            .env_remove("TILE_DEVICE");
        command
            .env("CARGO_TARGET_DIR", target_dir())
            .env("CARGO_NET_OFFLINE", "true");
        command
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .env("CARGO_INCREMENTAL", "0");
        command
    }

    pub fn tile_command(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_cargo-tile"));
        command.arg("tile").args(arguments);
        command
    }

    pub fn tile(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut self.tile_command(arguments))
    }

    pub fn cargo(&self, arguments: &[&str]) -> Ran {
        Ran::of(self.command(env!("CARGO")).args(arguments))
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.out, self.err);
        self
    }

    /// Requires these words in the output, however a table spaces them.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        let all = format!("{}\n{}", self.out, self.err);
        let spaced = Vec::from_iter(all.split_whitespace()).join(" ");
        assert!(spaced.contains(words), "expected `{words}` in:\n{all}");
        self
    }

    /// Each line of the output, as JSON.
    pub fn json(&self) -> Vec<Value> {
        self.out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}
