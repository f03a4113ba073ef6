//! Gives the input to each library of scripts that parses. Its first byte says where to cut it into a format or a
//! pattern, and data. What was decoded must be read again once it is encoded.
//!
//! In `daemon/`: `cargo fuzz run -s none script_data -- -max_total_time=60`
#![no_main]

mod script_support;

use libfuzzer_sys::fuzz_target;

const SCRIPT: &[u8] = b"
    local form, data = ARGV[1], ARGV[2]
    for _, library in ipairs({{cjson.decode, cjson.encode}, {cmsgpack.unpack, cmsgpack.pack}}) do
      local is_read, value = pcall(library[1], data)
      local is_written, text = pcall(library[2], value)
      if is_read and is_written and not pcall(library[1], text) then return 0 end
    end
    pcall(struct.size, form)
    pcall(struct.unpack, form, data)
    pcall(struct.pack, form, #data, data, -1.5, data)
    pcall(string.find, data, form)
    pcall(string.gsub, data, form, data)
    pcall(function() for _ in data:gmatch(form) do end end)
    return 1";

fuzz_target!(|input: &[u8]| {
    let Some((&cut, rest)) = input.split_first() else { return };
    let (form, data) = rest.split_at(rest.len().min(cut.into()));
    match script_support::run(SCRIPT, &[form, data]) {
        Ok(reply) => assert_eq!(reply, b":1\r\n"),
        Err(error) => assert!(error.starts_with("ERR too long"), "{error}"),
    }
});
