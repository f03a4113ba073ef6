//! Random values, patterns, formats and commands.

use fastrand::Rng;

use super::Sides;
use crate::seed::rounds;

/// Makes any value plain text that does not depend on the order of a table.
const SHOW: &str = "local function show(v) if type(v) == 'string' then return '<' .. table.concat({v:byte(1, -1)}, ' ') .. '>' \
    elseif type(v) == 'number' then return v ~= v and 'nan' or string.format('%.17g', v) elseif type(v) ~= 'table' then return tostring(v) end \
    local parts = {} for k, x in pairs(v) do parts[#parts + 1] = show(k) .. '=' .. show(x) end \
    table.sort(parts) return '{' .. table.concat(parts, ',') .. '}' end";

fn pick<'w>(rng: &mut Rng, words: &'w str) -> &'w str {
    rng.choice(words.split('|').collect::<Vec<_>>()).unwrap()
}

/// A Lua string of up to so many of these pieces.
fn text(rng: &mut Rng, most: usize, pieces: &str) -> String {
    format!("'{}'", (0..rng.usize(..=most)).map(|_| pick(rng, pieces)).collect::<String>())
}

fn number(rng: &mut Rng) -> String {
    match rng.u8(..4) {
        0 => rng.i32(-40..300).to_string(),
        1 => format!(
            "{}2^{} + {}",
            pick(rng, "|-"),
            pick(rng, "5|7|8|15|16|31|32|53|62"),
            rng.i8(-1..2)
        ),
        2 => format!("{:e}", (rng.f64() - 0.5) * 10f64.powi(rng.i32(-6..18))),
        _ => pick(rng, "0|0.5|-1.25|1e14|1e15").into(),
    }
}

/// A table has one named key at most, since the order of several is Lua's own affair.
fn value(rng: &mut Rng, depth: u8) -> String {
    match rng.u8(..if depth == 0 { 3 } else { 6 }) {
        0 => number(rng),
        1 => text(rng, 4, r#"a|/|"|\\|\n|\0|\200|é|0123456789"#),
        2 => pick(rng, "true|false|nil|cjson.null").into(),
        3 => {
            let key = pick(rng, "a|ok|err|double|map|set|big_number|[2]|[12]|[0]|[1.5]");
            format!("{{{key} = {}}}", value(rng, depth - 1))
        }
        _ => format!(
            "{{{}}}",
            (0..rng.u8(..4)).map(|_| value(rng, depth - 1) + ",").collect::<String>()
        ),
    }
}

fn command(rng: &mut Rng) -> String {
    let form = pick(
        rng,
        "'set', K, N|'get', K|'incrby', K, N|'del', K|'hset', K, 'f', N|'hgetall', K|'rpush', K, N|'lpop', K, 2|\
        'zadd', K, N, 'm'|'zscore', K, 'm'|'zpopmin', K|'sadd', K, 'm'|'smembers', K|'mget', K, K|'type', K",
    );
    let form = form.replace('K', pick(rng, "KEYS[1]|KEYS[2]|'c'")).replace('N', &number(rng));
    format!("redis.{}({form})", pick(rng, "call|pcall|pcall"))
}

fn script(rng: &mut Rng) -> String {
    const PATTERN: &str = "a|a|b|.|%a|%d|%S|%z|*|+|-|?|(|)|(a)|(.-)|()|[ab]|[^a]|[a-c]|[]]|[%d-]|[|^|$|%b()|%f[a]|%1|%|%(";
    const JSON: &str = r#"[|]|{|}|:|,|"a"|"a":|"|\\|\\u00e9|\\ud800|\\n|1|-|0|.5|e3|0x1|+|inf|nan|true|null| |[1,2]|{"a":1}"#;
    const PACKED: &str = r"\0|\1|\2|\255|\129|\145|\146|\161|\192|\193|\195|\202|\203|\204|\205|\206|\208|\209|\210|\211|\217|\218|\220|\222|abcd";
    const FORMAT: &str = "b|B|h|H|l|L|T|i|I|i3|I2|i8|x|f|d|c|c2|c0|s|<|>|!|!4|!3| |y";
    let subject = text(rng, 8, r"a|a|b|c|1| |(|)|]|-|\0");
    let expression = match rng.u8(..13) {
        0 => return format!("redis.setresp({}) return {}", rng.u8(2..4), value(rng, 3)),
        1 | 2 => {
            let commands: Vec<_> = (0..3).map(|_| command(rng)).collect();
            return format!("redis.setresp({}) return {{{}}}", rng.u8(2..4), commands.join(", "));
        }
        3 => format!("cjson.encode({})", value(rng, 3)),
        4 => format!("cjson.decode({})", text(rng, 5, JSON)),
        5 => format!("cmsgpack.pack({0}), cmsgpack.unpack(cmsgpack.pack({0}))", value(rng, 3)),
        6 => format!("cmsgpack.unpack({})", text(rng, 6, PACKED)),
        7 => format!("struct.pack({}, {}, {}, 77)", text(rng, 4, FORMAT), number(rng), number(rng)),
        8 => format!(
            "struct.unpack({}, {}, {})",
            text(rng, 3, FORMAT),
            text(rng, 20, PACKED),
            rng.u8(1..4)
        ),
        9 => {
            let name = pick(rng, "tobit|bnot|bswap|band|bor|bxor|lshift|rshift|arshift|rol|ror");
            format!(
                "bit.{name}({}, {}), struct.size({})",
                number(rng),
                number(rng),
                text(rng, 3, FORMAT)
            )
        }
        10 => format!(
            "string.{}({subject}, {}, {})",
            pick(rng, "find|match"),
            text(rng, 5, PATTERN),
            rng.i8(-3..4)
        ),
        11 => format!(
            "string.gsub({subject}, {}, {})",
            text(rng, 4, PATTERN),
            text(rng, 3, "x|%0|%1|%2|%%|%")
        ),
        _ => format!(
            "(function() local all = {{}} for a, b in string.gmatch({subject}, {}) do all[#all + 1] = {{a, b}} end return all end)()",
            text(rng, 4, PATTERN)
        ),
    };
    format!("{SHOW} return show({{{expression}}})")
}

#[test]
fn random_scripts_answer_as_on_redis() {
    Sides::in_both_protocols(|sides| {
        rounds(30, |mut rng| {
            let scripts: Vec<_> = (0..200).map(|_| script(&mut rng)).collect();
            sides.compare(scripts.iter().map(|script| vec!["EVAL", script, "2", "a", "b"]));
        });
    });
}
