//! The precedence of every setting. Variables belong to a process, so each case runs in its own.

use std::process::Command;

use super::{definition, parse};

const ARGUMENTS: &str = "SETTINGS_TEST_ARGUMENTS";

/// Three values that the flag takes, none of them its default where it has so many.
fn samples(flag: &clap::Arg) -> [&'static str; 3] {
    match flag.get_value_names().unwrap()[0].as_str() {
        "MODE" if flag.get_id() == "eviction" => ["volatile", "none", "all"],
        "LETTERS" => ["KEA", "Ex", "Kg"],
        "PATH" | "FILE" | "DIR" | "MODE" | "NAME" | "N" | "SIZE" | "ADDR" => ["101", "102", "103"],
        "BOOL" => ["true", "false", "true"],
        "LIST" => ["1,@2", "3,4", "@5"],
        "WHEN" => ["sync", "async", "sync"],
        "URL" | "URLS" => ["a", "bb", "ccc"],
        "RULE" => ["env", "any", "strict"],
        "LEVEL" => ["off", "warn", "trace"],
        "F" => ["0.1", "0.2", "0.3"],
        "TIME" => ["100ms", "200ms", "300ms"],
        other => panic!("add samples for {other}"),
    }
}

/// The settings that these arguments and this variable give, without the file's name.
fn settings(arguments: &[&str], variable: Option<(&str, &str)>) -> String {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let output =
        command.env_clear().env(ARGUMENTS, arguments.join("\n")).envs(variable).output().unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && text.contains("Config {"), "{arguments:?}: {text}");
    text
}

#[test]
fn for_every_setting_a_flag_beats_a_variable_which_beats_the_file() {
    if let Ok(arguments) = std::env::var(ARGUMENTS) {
        let arguments = ["localcached"].into_iter().chain(arguments.lines()).map(Into::into);
        let super::Command::Serve(mut config) = parse(arguments.collect()).unwrap() else {
            panic!()
        };
        config.config = None;
        return eprintln!("{config:?}");
    }
    let (definition, file) = (definition(), tempfile::NamedTempFile::new().unwrap());
    let (serve, path) =
        (definition.find_subcommand("serve").unwrap(), file.path().to_str().unwrap());
    for flag in serve.get_arguments().filter(|flag| flag.get_id() != "config") {
        let (name, [in_file, in_variable, in_flag]) = (flag.get_long().unwrap(), samples(flag));
        let variable = format!("LOCALCACHED_{}", name.to_uppercase().replace('-', "_"));
        let (variable, option) =
            (Some((&*variable, in_variable)), |value| format!("--{name}={value}"));
        std::fs::write(path, format!("{name} = {in_file:?}")).unwrap();

        let expected = samples(flag).map(|value| settings(&[&option(value)], None));
        assert!(expected[0] != expected[1] && expected[1] != expected[2], "{name}");
        assert_eq!(settings(&["--config", path], None), expected[0]);
        assert_eq!(settings(&["--config", path], variable), expected[1]);
        assert_eq!(settings(&["--config", path, &option(in_flag)], variable), expected[2]);
    }
}
