//! What each write is. It follows from the key and a number, so any process can check any value.

pub const WRITERS: usize = 2;
/// Each key has one writer: its number modulo [`WRITERS`].
pub const KEYS: usize = 2048;
/// Half of all calls go to these, so that reads race with writes. The rest live to be moved.
const HOT_KEYS: usize = 8;

/// SplitMix64.
#[derive(Clone, Copy)]
pub struct Random(pub u64);

impl Random {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.next() % bound as u64) as usize
    }

    pub fn key(&mut self) -> usize {
        let among = [HOT_KEYS, KEYS][self.below(2)];
        self.below(among)
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in 1..items.len() {
            items.swap(last, self.below(last + 1));
        }
    }
}

/// One write to one key. The low half of `number` counts writes, and the high half counts names.
///
/// A write that was never acknowledged may still land at any time, even after a later one. So the
/// key then takes a new name, under which it starts out absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Write {
    pub key: usize,
    pub number: u64,
}

impl Write {
    /// Short, usual and long keys are read by different code.
    pub fn name(self) -> String {
        let digits = [1, 12, 12, 50][self.key % 4];
        format!("torture:{:0digits$}:{}", self.key, self.number >> 32)
    }

    pub fn under_next_name(self) -> Self {
        Self { number: (self.number | u64::from(u32::MAX)) + 1, ..self }
    }

    pub fn is_delete(self) -> bool {
        self.number as u32 == 0 || self.random().below(8) == 0
    }

    /// The value: its write, and then bytes that no other value has.
    pub fn value(self) -> Vec<u8> {
        let mut random = Random(self.random().next());
        let most = match random.below(1000) {
            0 => 1 << 20,
            1..20 => 64 << 10,
            20..200 => 4 << 10,
            _ => 500,
        };
        let len = 16 + random.below(most);
        let mut value = vec![0; len.next_multiple_of(8)];
        let words = [self.key as u64, self.number].into_iter();
        let words = words.chain(std::iter::repeat_with(|| random.next()));
        for (bytes, word) in value.as_chunks_mut().0.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
        value.truncate(len);
        value
    }

    /// The write that stored exactly these bytes, if any did.
    pub fn of(value: &[u8]) -> Option<Self> {
        let [key, number] = value.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
        Some(Self { key: key as usize, number }).filter(|write| write.value() == value)
    }

    fn random(self) -> Random {
        Random(Random(self.key as u64).next() ^ Random(self.number).next().rotate_left(1))
    }
}
