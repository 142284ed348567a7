//! Reads the files in recipes/, and puts files into the private /etc for the length of a test.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::interop::require_namespaces;

/// The folder of the recipes.
pub const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/recipes");

/// The server that a client is pointed at.
#[derive(Clone, Copy)]
pub enum Target {
    /// The proxy, for which a client's files are used as they are.
    Proxy,
    /// The directory itself, on this loopback port.
    Directory { port: u16 },
}

impl Target {
    /// Returns the text of a client's file in recipes/, pointed at this server.
    pub fn recipe(self, path: &str) -> String {
        let text = read_recipe(path);
        match self {
            Self::Proxy => text,
            Self::Directory { port } => text
                .replace(":3389", &format!(":{port}"))
                .replace("/etc/ttldap/cert.pem", "/etc/ttldap/ca.pem"),
        }
    }
}

/// Returns the text of a file in recipes/.
pub fn read_recipe(path: &str) -> String {
    fs::read_to_string(Path::new(RECIPES).join(path)).unwrap()
}

/// A file that a test has put in place. Dropping this brings back the one that it replaced.
pub struct Installed {
    path: PathBuf,
    /// Where the replaced file waits, if there was one.
    original: Option<PathBuf>,
}

impl Installed {
    /// Installs a file that everyone may read.
    pub fn public(path: &str, text: &str) -> Self {
        Self::with_mode(path, text, 0o644)
    }

    /// Installs a file that only root may read.
    pub fn secret(path: &str, text: &str) -> Self {
        Self::with_mode(path, text, 0o600)
    }

    fn with_mode(path: &str, text: &str, mode: u32) -> Self {
        require_namespaces();
        let path = PathBuf::from(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();

        let aside = path.with_extension("original");
        let original = fs::rename(&path, &aside).is_ok().then_some(aside);
        let mut options = OpenOptions::new();
        let mut file = options.write(true).create_new(true).mode(mode).open(&path).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        Self { path, original }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        match &self.original {
            Some(original) => fs::rename(original, &self.path).unwrap(),
            None => fs::remove_file(&self.path).unwrap(),
        }
    }
}
