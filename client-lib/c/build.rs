//! Names the shared library and, if asked, generates the header.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,liblocalcached.so.0");
    // A thread of the library's may outlive the last client, so `dlclose` must leave the code there.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "header")]
    generate_header();
}

#[cfg(feature = "header")]
fn generate_header() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rerun-if-changed=cbindgen.toml");
    let folder = std::env::var("OUT_DIR").expect("cargo sets it");
    cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file("cbindgen.toml").expect("the settings are valid"))
        .with_src("src/lib.rs")
        .generate()
        .expect("cbindgen understands the source")
        .write_to_file(format!("{folder}/localcached.h"));
}
