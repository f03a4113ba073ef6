//! The arguments of random commands.

use fastrand::Rng;

pub const DATABASES: [&str; 3] = ["0", "1", "15"];

/// Deadlines that are given as dates, in the year 2100. They are few, so that GT and LT meet equal ones.
pub const DATES_MILLIS: [i64; 5] =
    [4102444800000, 4102444800001, 4102444800499, 4102444800500, 4102531200000];

const DAY_SECONDS: i64 = 86_400;

const KEYS: &[&[u8]] =
    &[b"a", b"b", b"ab", b"A", b"", b"svc:table:1", b"\0\xff\r\n", b"a*", b"[a]", b"two words"];
/// Each type has keys of its own, so that most of its commands meet the right type.
const LISTS: &[&str] = &["list1", "list2"];
const SETS: &[&str] = &["set1", "set2", "set3"];
const SORTED_SETS: &[&str] = &["zset1", "zset2", "zset3"];
/// The sorted set whose scores are all zero. No other word stands for it.
pub const EQUAL_SCORES: &str = "names";
/// The only timeout that is valid, since a command may have to wait it out.
pub const SHORT_TIMEOUT: &str = "0.001";
const MEMBERS: &[&[u8]] = &[b"a", b"b", b"ab", b"", b"a\0", b"\xff", b"1", b"-7", b"10", b"01"];
const EDGE_SCORES: &[&str] = &[
    "inf",
    "+inf",
    "-inf",
    "-0",
    "1.7976931348623157e308",
    "-1e308",
    "5e-324",
    "1e-310",
    "1e15",
    "1e16",
    "4503599627370497",
    "-9223372036854775808",
    "0xep-1100",
    "-0X.8P2",
    "\x0b1",
    "1e-5",
    "0.0001",
];
const VALUES: &[&[u8]] = &[b"", b"x", b"\0", b"\r\n", b"\xff\xfe\0z", b"$-1\r\n", b"'\"\\"];
const NAMES: &[&[u8]] = &[b"worker", b"a-b:c", b"~!", b"", b"two words", b"a\nb", b"\xff", b"\x7f"];
const JUNK: &[&[u8]] =
    &[b"junk", b"", b"a b", b"x\r\ny", b"x\r\n", b"\t\xff", b"x\0y", b"\xc3\xa9", b"%s", b"'"];
const GLOB_PARTS: &[&[u8]] = &[
    b"*",
    b"*",
    b"*",
    b"?",
    b"?",
    b"a",
    b"a",
    b"b",
    b"A",
    b"[",
    b"]",
    b"^",
    b"-",
    b"\\",
    b"[a-b]",
    b"[b-a]",
    b"[a-\xff]",
    b"[^a]",
    b"[ab]",
    b"\\*",
    b"\\[",
    b"svc:",
    b"\0",
    b"\xff",
    b"[\\]]",
    b"f1",
];
const NOT_INTEGERS: &[&str] = &[
    "",
    " 1",
    "1 ",
    "+1",
    "01",
    "-0",
    "-",
    "1.0",
    "1e3",
    "0x1",
    "one",
    "1\0",
    "9223372036854775808",
    "-9223372036854775809",
    "18446744073709551617",
];
const EDGE_INTEGERS: &[i64] =
    &[0, 1, -1, i64::MAX, i64::MAX - 1, i64::MIN, i64::MIN + 1, 1 << 31, 1 << 32, -(1 << 32)];
const EDGE_FLOATS: &[&str] = &[
    "0",
    "-0",
    "-0.0",
    "0.1",
    "0.2",
    ".5",
    "5.",
    "+1.5",
    "1E2",
    "1e+2",
    "3.0e-3",
    "1e17",
    "1e-17",
    "1e-18",
    "-1e-18",
    "5e-18",
    "1e22",
    "1e308",
    "1e309",
    "-1e309",
    "1e-400",
    "1e5000",
    "1e-5000",
    "0e99999",
    "9007199254740993",
    "18446744073709551617",
    "0.30000000000000004",
    "007",
    "0x10",
    "0x1.8p1",
    "0x",
    "inf",
    "-inf",
    "+Infinity",
    "infinit",
    "nan",
    "-NaN",
    "",
    " 1",
    "1 ",
    ".",
    "e1",
    "1e",
    "1e+",
    "--1",
    "1,5",
    "1_0",
    "1\0",
    "1f",
];
/// These take long to print and to compare, so only bulky rounds use them.
const VAST_FLOATS: &[&str] = &["1e4932", "-1e4932", "1.2e4932", "1e-4940", "1e-4951"];

pub struct Words {
    pub rng: Rng,
    /// Whether this round has long values and large collections.
    pub bulky: bool,
    keys: Vec<&'static [u8]>,
    /// No two spans in a round are within a day of each other, so a stall cannot change their order.
    unused_days: Vec<i64>,
}

impl Words {
    pub fn new(mut rng: Rng) -> Self {
        let mut keys = KEYS.to_vec();
        rng.shuffle(&mut keys);
        keys.truncate(rng.usize(2..=KEYS.len()));
        let mut unused_days: Vec<_> = (1..5000).collect();
        rng.shuffle(&mut unused_days);
        Self { bulky: rng.u8(..6) == 0, rng, keys, unused_days }
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    /// What a word of a form stands for.
    pub fn fill(&mut self, word: &str) -> Vec<u8> {
        match word {
            "key" if self.one_in(3) => self.pick(&[LISTS, SETS, SORTED_SETS].concat()),
            "list" | "set" | "zset" if self.one_in(12) => self.fill("key"),
            "list" => self.pick(LISTS),
            "set" => self.pick(SETS),
            "source" if self.one_in(4) => self.fill("set"),
            "source" => self.fill("zset"),
            "zset" => self.pick(SORTED_SETS),
            "names" => EQUAL_SCORES.into(),
            "member" if self.bulky && self.one_in(2) => self.rng.u32(..700).to_string().into(),
            "member" => self.pick(MEMBERS),
            // The daemon's limit, which Redis does not have.
            "long_member" => self.value().into_iter().take(u16::MAX.into()).collect(),
            "score" if self.one_in(6) => self.pick(EDGE_SCORES),
            "score" if self.one_in(5) => self.float(),
            "score" => self.rng.i32(-3..4).to_string().into(),
            "bound" if self.one_in(4) => self.pick(&["-inf", "+inf", "(-inf", "(inf", "(", "((1"]),
            "bound" => [self.pick(&["", "("]), self.fill("score")].concat(),
            "name_bound" if self.one_in(3) => {
                self.pick(&["-", "+", "-", "+", "a", "", "+a", "-\0a"])
            }
            "name_bound" => [self.pick(&["[", "("]), self.fill("member")].concat(),
            "timeout" if self.one_in(8) => self.pick(&["-1", "", "x", "nan", "inf", "1e100", " 1"]),
            "timeout" => SHORT_TIMEOUT.into(),
            "side" => self.keyword(&["LEFT", "RIGHT"]),
            "extreme" => self.keyword(&["MIN", "MAX"]),
            "aggregate" => self.keyword(&["SUM", "MIN", "MAX"]),
            "condition" => self.keyword(&["NX", "XX", "GT", "LT", "CH", "INCR"]),
            "width" if self.one_in(20) => {
                self.pick(&["u64", "i65", "i0", "U8", "i", "", "8", "i08"])
            }
            "width" if self.one_in(3) => self.pick(&["i64", "u63", "i63", "i1", "u1", "i8", "u8"]),
            "width" => [self.pick(&["i", "u"]), self.rng.u8(1..64).to_string().into()].concat(),
            "place" if self.one_in(3) => format!("#{}", self.rng.i8(-1..12)).into(),
            "place" => self.fill("bit_offset"),
            "key" => self.keys[self.rng.usize(..self.keys.len())].to_vec(),
            "field" if self.bulky && self.one_in(2) => format!("f{}", self.rng.u32(..700)).into(),
            "field" | "channel" if self.one_in(2) => self.pick(&KEYS[..2]),
            "field" | "channel" => self.pick(KEYS),
            "value" => self.value(),
            "pattern" => (0..self.rng.u8(..5)).flat_map(|_| self.pick(GLOB_PARTS)).collect(),
            "name" => self.pick(NAMES),
            // Never a number, so it cannot become a deadline that is near.
            "junk" if self.one_in(10) => vec![b'j'; self.rng.usize(100..200)],
            "junk" => self.pick(JUNK),
            "type" => {
                self.pick(&["string", "hash", "STRING", "Hash", "list", "set", "zset", "junk", ""])
            }
            "float" => self.float(),
            "cursor" if self.one_in(6) => {
                self.pick(&["", "00", "+0", "-0", " 0", "0 ", "x", "0.5", "18446744073709551616"])
            }
            "cursor" => b"0".into(),
            _ if word.parse::<i64>().is_ok() => word.into(),
            _ if word.starts_with(char::is_uppercase) => self.any_case(word),
            _ if self.one_in(15) => self.pick(NOT_INTEGERS),
            _ => self.integer(word).to_string().into(),
        }
    }

    fn integer(&mut self, kind: &str) -> i64 {
        let edge = self.one_in(5);
        match kind {
            "integer" | "index" if edge => self.pick_number(EDGE_INTEGERS),
            "integer" => self.rng.i64(-100..100),
            "index" => self.rng.i64(-12..12),
            // Redis 7.0's own arithmetic overflows on the least numbers.
            "rank" | "field_value" if edge => self.pick_number(&[0, i64::MAX, -(1 << 62), 1 << 32]),
            "rank" => self.rng.i64(-3..4),
            "field_value" => self.rng.i64(-300..300),
            "amount" if edge => self.pick_number(&[0, -1, 200, i64::MAX, i64::MIN]),
            "amount" => self.rng.i64(0..4),
            "numkeys" if edge => self.pick_number(&[0, -1, 4, 1 << 32, i64::MAX, i64::MIN]),
            "numkeys" => self.rng.i64(1..4),
            "bit" if edge => self.rng.i64(-1..3),
            "bit" => self.rng.i64(0..2),
            "bit_offset" if edge => self.pick_number(&[0, 7, 8, 5000, -1, 8 << 23, i64::MAX]),
            "bit_offset" => self.rng.i64(0..100),
            "bit_index" if self.one_in(2) => self.integer("index"),
            "bit_index" => self.rng.i64(-100..100),
            "offset" if edge => self.pick_number(&[-1, 8 << 20 | 1, 1 << 32, i64::MAX, i64::MIN]),
            "offset" => self.rng.i64(0..40),
            "count" if edge => self.pick_number(&[0, -1, 1 << 20, 1 << 40, i64::MIN]),
            "count" => self.rng.i64(1..50),
            "picks" if edge => self.pick_number(&[0, 600, -600, i64::MAX / 2, i64::MAX, i64::MIN]),
            "picks" => self.rng.i64(-6..7),
            "database" if edge => self.pick_number(&[-1, -(1 << 32)]),
            "database" => self.rng.choice(DATABASES).unwrap().parse().unwrap(),
            "protocol" if edge => self.pick_number(&[0, 1, 4, -3, i64::MAX]),
            "protocol" => self.rng.i64(2..=3),
            // A deadline is far away, past, or too large to represent.
            "seconds" if edge => self.pick_number(&[0, -1, i64::MAX / 1000, i64::MAX, i64::MIN]),
            "seconds" => self.unused_days.pop().unwrap() * DAY_SECONDS,
            "millis" if edge => self.pick_number(&[0, -1, i64::MAX, i64::MIN]),
            "millis" => self.unused_days.pop().unwrap() * DAY_SECONDS * 1000,
            "at" if edge => self.pick_number(&[0, 1, -1, i64::MAX / 1000 + 1, i64::MIN]),
            "at" => self.pick_number(&DATES_MILLIS) / 1000,
            "at_millis" if edge => self.pick_number(&[0, 1, -1, 1_000_000_000_000, i64::MIN]),
            "at_millis" => self.pick_number(&DATES_MILLIS),
            _ => panic!("no form may use the word {kind}"),
        }
    }

    fn value(&mut self) -> Vec<u8> {
        match self.rng.u8(..10) {
            0 if self.bulky => {
                let length = 1 << self.rng.u32(6..17);
                (0..self.rng.usize(length..length + 9)).map(|_| self.rng.u8(..)).collect()
            }
            0..3 => self.pick(VALUES),
            3 => self.fill("integer"),
            // Few letters give LCS many ties to break.
            _ => (0..self.rng.u8(1..20)).map(|_| self.rng.u8(b'a'..=b'c')).collect(),
        }
    }

    fn float(&mut self) -> Vec<u8> {
        let sign = if self.one_in(3) { "-" } else { "" };
        let (whole, fraction) = (self.rng.u32(..1000), self.rng.u64(..) >> self.rng.u32(..64));
        match self.rng.u8(..8) {
            0 if self.bulky => self.pick(VAST_FLOATS),
            0..3 => self.pick(EDGE_FLOATS),
            3 => format!("{sign}{whole}.{fraction}e{}", self.rng.i32(-25..25)).into(),
            _ => format!("{sign}{whole}.{fraction}").into(),
        }
    }

    fn keyword(&mut self, choices: &[&str]) -> Vec<u8> {
        let word = self.rng.choice(choices).unwrap();
        self.any_case(word)
    }

    fn any_case(&mut self, word: &str) -> Vec<u8> {
        let lower_in_4 = self.pick_number(&[0, 2, 4]);
        let spell = |letter: u8| {
            if self.rng.i64(0..4) < lower_in_4 { letter.to_ascii_lowercase() } else { letter }
        };
        word.bytes().map(spell).collect()
    }

    fn pick(&mut self, choices: &[impl AsRef<[u8]>]) -> Vec<u8> {
        self.rng.choice(choices).unwrap().as_ref().to_vec()
    }

    fn pick_number(&mut self, choices: &[i64]) -> i64 {
        *self.rng.choice(choices).unwrap()
    }
}
