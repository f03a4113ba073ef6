//! Chooses the commands of one round.

use fastrand::Rng;

use super::command::Command;
use super::forms::{self, DEPARTURES, ENDINGS, FAMILIES, Family, STOCK};
use super::twins::Mode;
use super::words::{EQUAL_SCORES, SHORT_TIMEOUT, Words};

/// Keywords that are valid somewhere and take no argument, to be tried where they are not.
const STRAYS: [&str; 13] = [
    "NX",
    "XX",
    "GT",
    "GET",
    "KEEPTTL",
    "PERSIST",
    "REPLACE",
    "WITHVALUES",
    "ASYNC",
    "WITHSCORES",
    "REV",
    "BYSCORE",
    "BIT",
];
/// More than a list has room for between two elements, until it is numbered afresh.
const INSERTIONS: usize = 45;

pub struct Generator {
    words: Words,
    /// A round keeps to a few families, so that their commands meet each other's results.
    families: Vec<Family>,
}

impl Generator {
    pub fn new(mut rng: Rng) -> Self {
        let mut families = FAMILIES.to_vec();
        rng.shuffle(&mut families);
        families.truncate(rng.usize(2..=6));
        families.push(STOCK);
        Self { words: Words::new(rng), families }
    }

    /// A command, between any others that make its result comparable.
    pub fn next(&mut self, mode: Mode) -> Vec<Command> {
        let bulky = self.words.bulky;
        let command = (0..1000)
            .map(|_| self.command(mode))
            .find(|command| is_comparable(command, mode, bulky))
            .expect("some command can be compared");
        if command.name() == "LINSERT" && self.words.one_in(12) {
            return vec![command; INSERTIONS];
        }
        with_company(command)
    }

    /// COMMAND GETKEYS for every form that has keys, and the right number of them.
    pub fn questions_about_keys(&mut self) -> Vec<Command> {
        let has_keys = |form: &&str| {
            let is_key = |word| ["key", "list", "set", "zset", "names", "source"].contains(&word);
            form.split(' ').any(is_key) && !form.contains("numkeys")
        };
        let forms = FAMILIES.concat().into_iter().map(|(_, form)| forms::split(form).0);
        forms.filter(has_keys).map(|form| self.fill(&format!("COMMAND GETKEYS {form}"))).collect()
    }

    /// Every form, cut short at each word and with words to spare.
    pub fn wrong_lengths(&mut self) -> Vec<Command> {
        let mut commands = Vec::new();
        for (_, form) in FAMILIES.concat() {
            let required = format!("{} junk junk", forms::split(form).0);
            let words: Vec<_> = required.split(' ').map(|word| self.words.fill(word)).collect();
            for length in 1..=words.len() {
                commands.extend(with_company(Command::of(&words[..length])));
                commands.push(Command::of(&["RESET"]));
            }
        }
        commands
    }

    fn command(&mut self, mode: Mode) -> Command {
        let family = if mode.in_transaction && self.words.one_in(4) {
            ENDINGS
        } else if mode.subscribed && self.words.one_in(4) {
            DEPARTURES
        } else {
            *self.words.rng.choice(&self.families).unwrap()
        };
        let weighted = family.iter().flat_map(|&(weight, form)| (0..weight).map(move |_| form));
        let form = self.words.rng.choice(weighted.collect::<Vec<_>>()).unwrap();
        let mut command = self.fill(form);
        if self.words.bulky && self.words.one_in(3) {
            self.enlarge(&mut command);
        }
        // Within MULTI nothing waits, even with no timeout.
        if mode.in_transaction && self.words.one_in(2) {
            let timeouts = command.words.iter_mut().filter(|it| *it == SHORT_TIMEOUT.as_bytes());
            timeouts.for_each(|timeout| *timeout = b"0".into());
        }
        if self.words.one_in(12) {
            self.spoil(&mut command);
        }
        command.inline = !self.words.bulky && self.words.one_in(10);
        command
    }

    /// Adds more elements than Redis keeps in its compact forms.
    fn enlarge(&mut self, command: &mut Command) {
        let name = command.name();
        for at in 0..self.words.rng.u32(100..900) {
            let score = if command.has(EQUAL_SCORES) { 0 } else { self.words.rng.i8(-9..9) };
            match name.as_str() {
                "HSET" => {
                    command.words.extend([format!("f{at}").into(), self.words.fill("integer")])
                }
                "RPUSH" | "SADD" => command.words.push(at.to_string().into()),
                "ZADD" => command.words.extend([score.to_string().into(), at.to_string().into()]),
                _ => return,
            }
        }
    }

    fn fill(&mut self, form: &str) -> Command {
        let (required, options) = forms::split(form);
        let mut command = Command::of(&[""; 0]);
        let mut add = |words: &mut Words, part: &str, label| {
            command.words.extend(part.split(' ').map(|word| words.fill(word)));
            command.made_from.push(label);
        };
        add(&mut self.words, required, required.to_owned());
        for _ in 0..self.words.rng.choice([0, 0, 1, 1, 1, 2, 2, 3]).unwrap() {
            if let Some(option) = self.words.rng.choice(&options) {
                add(&mut self.words, option, format!("{required} | {option}"));
            }
        }
        command
    }

    /// No word changes its place, so no small number becomes a deadline.
    fn spoil(&mut self, command: &mut Command) {
        let place = self.words.rng.usize(..command.words.len());
        let stray = self.words.rng.choice(STRAYS).unwrap();
        match self.words.rng.u8(..4) {
            0 => command.words.truncate(place.max(1)),
            1 => command.words[place] = self.words.fill("junk"),
            2 => command.words.push(self.words.fill("junk")),
            _ => command.words.push(self.words.fill(stray)),
        }
        command.made_from.clear();
    }
}

fn with_company(command: Command) -> Vec<Command> {
    let on_its_key = |name: &str| Command::of(&[name.as_bytes(), &command.words[1]]);
    let has_key = command.words.len() > 1;
    match command.name().as_str() {
        // A random pick is checked against the listing before it.
        "RANDOMKEY" => vec![Command::of(&["KEYS", "*"]), command],
        "HRANDFIELD" if has_key => vec![on_its_key("HGETALL"), command],
        "SRANDMEMBER" if has_key => vec![on_its_key("SMEMBERS"), command],
        "ZRANDMEMBER" if has_key => {
            let key = &command.words[1][..];
            vec![Command::of(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]), command]
        }
        // Each server is left with other members, of which only the number can be compared.
        "SPOP" if has_key => {
            let [before, count, removal] = ["SMEMBERS", "SCARD", "DEL"].map(on_its_key);
            vec![before, command, count, removal]
        }
        // Redis counts a key that was stored already expired, until something looks at it.
        "SET" if has_key && (command.has("EXAT") || command.has("PXAT")) => {
            let look = on_its_key("EXISTS");
            vec![command, look]
        }
        _ => vec![command],
    }
}

fn is_comparable(command: &Command, mode: Mode, bulky: bool) -> bool {
    match command.name().as_str() {
        // Each server has its own limit on the work.
        "LCS" => !bulky,
        // Redis 7.0 puts the pushes of these inside EXEC's reply, which breaks its framing.
        "PUBLISH" => !(mode.in_transaction && mode.subscribed),
        name if name.ends_with("SUBSCRIBE") => !mode.in_transaction,
        // Redis does not specify a range of names over mixed scores.
        name if name.contains("LEX") || command.has("BYLEX") => command.has(EQUAL_SCORES),
        _ => true,
    }
}
