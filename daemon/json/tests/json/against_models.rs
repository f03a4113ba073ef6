//! Seeded input, compared with slow and obvious code.

use crate::random::for_seeds;
use crate::support::{holds, set_mapped};

#[test]
fn numbers_order_as_integers_do_however_they_are_spelled() {
    let spell = |random: &mut fastrand::Rng, value: i32| {
        let (zeros, decimals) = (random.usize(..3), random.usize(..7));
        let scaled = value.unsigned_abs() * 10_u32.pow(zeros as u32);
        let mut digits = format!("{scaled:0width$}", width = decimals + 1);
        if decimals > 0 {
            digits.insert(digits.len() - decimals, '.');
        }
        let sign = if value < 0 { "-" } else { "" };
        match decimals as i32 - zeros as i32 {
            0 => format!("{sign}{digits}"),
            exponent => format!("{sign}{digits}e{exponent:+03}"),
        }
    };
    for_seeds(20_000, |random| {
        let a = random.i32(-120..120);
        let b = if random.bool() { a + random.i32(-1..2) } else { random.i32(-120..120) };
        let (left, right) = (spell(random, a), spell(random, b));
        for (relation, expected) in [("<", a < b), ("=", a == b), (">=", a >= b)] {
            assert_eq!(holds(&format!("${relation}{right}"), &left), expected, "{left} {right}");
        }
    });
}

#[test]
fn like_agrees_with_backtracking() {
    fn like(pattern: &[u8], text: &[u8]) -> bool {
        match pattern {
            [] => text.is_empty(),
            [b'%', rest @ ..] => (0..=text.len()).any(|skip| like(rest, &text[skip..])),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                text.first() == Some(byte) && like(rest, &text[1..])
            }
        }
    }
    for_seeds(20_000, |random| {
        let mut word = |parts: &[&str]| -> String {
            (0..random.u8(..7)).map(|_| crate::random::pick(random, parts)).collect()
        };
        let (pattern, text) = (word(&["a", "é", "%", "%", r"\%"]), word(&["a", "a", "é", "%"]));
        let found = holds(&format!("$ LIKE '{pattern}'"), &format!(r#""{text}""#));
        assert_eq!(found, like(pattern.as_bytes(), text.as_bytes()), "{pattern} {text}");
    });
}

#[test]
fn a_mapping_renames_every_member_or_refuses_a_clash() {
    let object = |members: Vec<(char, String)>| {
        let members: Vec<_> = members.iter().map(|(n, v)| format!(r#""{n}":"{v}""#)).collect();
        format!("{{{}}}", members.join(","))
    };
    for_seeds(5_000, |random| {
        let [from, to, names] = [(); 3].map(|()| {
            let mut names = vec!['a', 'b', 'c', 'd', 'e'];
            random.shuffle(&mut names);
            names.split_off(random.usize(..5))
        });
        let pairs = || from.iter().copied().zip(to.iter().copied());
        let renamed = |name| pairs().find(|pair| pair.0 == name).map_or(name, |pair| pair.1);
        let mapping = object(pairs().map(|(from, to)| (from, to.into())).collect());
        let before = object(names.iter().map(|&name| (name, name.into())).collect());
        let after = object(names.iter().map(|&name| (renamed(name), name.into())).collect());
        let clash =
            names.iter().any(|&a| names.iter().any(|&b| a != b && renamed(a) == renamed(b)));
        assert_eq!(set_mapped(&mapping, None, "$", &before).ok(), (!clash).then_some(after));
    });
}
