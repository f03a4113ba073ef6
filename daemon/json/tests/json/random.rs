//! Seeded documents and paths.

use fastrand::Rng;

/// Runs `case` with each seed, and names the seed that fails.
pub fn for_seeds(count: u64, case: impl Fn(&mut Rng) + std::panic::RefUnwindSafe) {
    for seed in 0..count {
        let outcome = std::panic::catch_unwind(|| case(&mut Rng::with_seed(seed)));
        assert!(outcome.is_ok(), "seed {seed} failed");
    }
}

pub fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// Members are in the order of their names, as serde_json would put them.
pub fn document(random: &mut Rng, depth: usize) -> String {
    let blank = pick(random, &["", "", " ", "\n\t"]);
    let text = match if depth == 0 { 0 } else { random.u8(..5) } {
        0 => scalar(random).to_owned(),
        1 | 2 => {
            let elements: Vec<_> =
                (0..random.u8(..5)).map(|_| document(random, depth - 1)).collect();
            format!("[{}{blank}]", elements.join(","))
        }
        _ => {
            let mut names = vec!["a", "ab", r"\u0062", "é"];
            names.retain(|_| random.bool());
            let members = names
                .iter()
                .map(|name| format!(r#""{name}"{blank}:{}"#, document(random, depth - 1)));
            format!("{{{blank}{}}}", members.collect::<Vec<_>>().join(","))
        }
    };
    format!("{blank}{text}{blank}")
}

pub fn path(random: &mut Rng) -> String {
    format!("${}", segments(random, 2))
}

/// Inserts, removes or replaces one character.
pub fn damaged(random: &mut Rng, text: &str, alphabet: &str) -> String {
    let mut characters: Vec<_> = text.chars().collect();
    let at = random.usize(..characters.len());
    let new = random.choice(alphabet.chars().collect::<Vec<_>>()).filter(|_| random.u8(..3) > 0);
    characters.splice(at..at + random.usize(..2), new);
    characters.into_iter().collect()
}

fn scalar(random: &mut Rng) -> &'static str {
    let strings = [r#""""#, r#""a""#, r#""ab""#, r#""\u0061""#, r#""é\n""#, r#""a.""#];
    let others = ["0", "1", "2", "-1", "2.5", "25e-1", "true", "false", "null"];
    if random.bool() { pick(random, &strings) } else { pick(random, &others) }
}

fn segments(random: &mut Rng, depth: usize) -> String {
    let segment = |random: &mut Rng| match random.u8(..3) {
        0 => pick(random, &[".a", ".b", ".é", ".*", "..a", "..*"]).to_owned(),
        _ => {
            let selectors: Vec<_> = (0..random.u8(1..3)).map(|_| selector(random, depth)).collect();
            format!("{}[{}]", pick(random, &["", " ", ".."]), selectors.join(" , "))
        }
    };
    (0..random.u8(1..3)).map(|_| segment(random)).collect()
}

fn selector(random: &mut Rng, depth: usize) -> String {
    match random.u8(..if depth == 0 { 3 } else { 6 }) {
        0 => pick(random, &["*", "'a'", r#""ab""#, r"'\u00e9'"]).to_owned(),
        1 => random.i8(-3..4).to_string(),
        2 => {
            let parts = ["", "", "0", "1", "2", "7", "-1", "-2", "-7"];
            (0..random.u8(2..4)).map(|_| pick(random, &parts)).collect::<Vec<_>>().join(":")
        }
        _ => format!("?{}", test(random, depth - 1)),
    }
}

fn test(random: &mut Rng, depth: usize) -> String {
    let not = pick(random, &["", "", "!"]);
    match random.u8(..if depth == 0 { 4 } else { 7 }) {
        0 => format!("{not}{}{}", pick(random, &["@", "@", "$"]), segments(random, depth)),
        1 => {
            let regex = pick(random, &["'a'", "'a.*'", "'[^b]+|é.'", "'(ab?){0,2}'", "''", "@.a"]);
            format!("{not}{}({}, {regex})", pick(random, &["match", "search"]), term(random))
        }
        2 => format!("{}{}{}", term(random), pick(random, &["==", "!=", "<"]), term(random)),
        // serde_json_path departs from the RFC when these meet two values that have no order.
        3 => {
            let relation = pick(random, &[" <= ", ">", ">="]);
            format!("{}{relation}{}", term(random), pick(random, &["1", "2.5", "'a'", "'b'"]))
        }
        4 => format!("{not}( {} )", test(random, depth - 1)),
        _ => {
            let operator = pick(random, &[" && ", "||"]);
            format!("{}{operator}{}", test(random, depth - 1), test(random, depth - 1))
        }
    }
}

fn term(random: &mut Rng) -> String {
    match random.u8(..8) {
        0 | 1 => scalar(random).to_owned(),
        2 => format!("length({})", term(random)),
        // No negative index from here on: serde_json_path finds nothing by one in a comparison.
        3 => {
            let query = pick(random, &["@.*", "@..a", "@[1:]", "@[0,0]", "@.a", "$[?@.a]"]);
            format!("{}({query})", pick(random, &["count", "value"]))
        }
        _ => pick(random, &["@", "@", "@.a", "@['b']", "@[0]", "$.a", "$[1]"]).to_owned(),
    }
}
