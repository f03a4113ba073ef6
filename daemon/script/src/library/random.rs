//! `math.random`, with the generator that Redis uses: POSIX's `lrand48`.

use std::cell::Cell;

use super::{Functions, arguments};
use crate::lua::{Error, Frame, Result};

pub const FUNCTIONS: Functions = &[("random", random), ("randomseed", randomseed)];

/// A script that sets no seed gets a random one, so that it learns nothing of other scripts.
#[derive(Default)]
pub struct Random(Cell<Option<u64>>);

impl Random {
    pub fn forget_seed(&self) {
        self.0.set(None);
    }

    /// From 0 up to, and without, 1.
    fn next(&self) -> f64 {
        let state = self.0.get().unwrap_or_else(|| fastrand::u64(..));
        let state = state.wrapping_mul(0x5_DEEC_E66D).wrapping_add(11) & ((1 << 48) - 1);
        self.0.set(Some(state));
        f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random(lua: &mut Frame<'_>) -> Result<i32> {
    let (fraction, count) = (lua.run().random.next(), lua.top());
    let bound = |at| arguments::integer(lua, at).map(|it| f64::from(it as i32));
    let (low, high) = match count {
        0 => return lua.push_number(fraction).map(|()| 1),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Error::new("wrong number of arguments")),
    };
    if low > high {
        return Err(Error::argument(count, "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low).map(|()| 1)
}

fn randomseed(lua: &mut Frame<'_>) -> Result<i32> {
    let seed = arguments::integer(lua, 1)? as u32;
    lua.run().random.0.set(Some(u64::from(seed) << 16 | 0x330E));
    Ok(0)
}
