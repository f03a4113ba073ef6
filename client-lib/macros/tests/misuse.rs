//! Each misuse gives an error that says what to change. `TRYBUILD=overwrite` renews the `.stderr` files.

#[test]
fn misuse_does_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}
