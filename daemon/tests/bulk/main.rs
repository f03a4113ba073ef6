//! `import`, `export` and the autoload folder, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod autoload;
mod collections;
mod common;
#[cfg(feature = "disk")]
mod disk;
mod events;
mod every_way;
mod exports;
mod imports;
