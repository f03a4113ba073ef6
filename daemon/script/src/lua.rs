//! A safe layer over Lua's C interface, as mlua binds it.
//!
//! mlua's own layer raises errors as userdata, where scripts expect Redis's strings and tables, and makes a
//! protected call for each allocation under a memory limit. This one rests on a single rule instead: **Lua
//! never raises an error across a Rust frame that owns anything.**
//!
//! - While Rust code runs, the allocator refuses nothing. A [`Frame`] checks the limit itself.
//! - A `Frame` uses only raw accesses, and runs Lua code only in a protected call.
//! - A [`Native`] returns its error, and [`trampoline`] raises it once the function has returned.
//! - Scripts cannot make userdata, so the collector has no finalizers to call.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{self, NonNull};

use mlua::ffi::{self, lua_State};

use crate::run::{Host, Run, Stop};

/// The place of the registry, a table that scripts cannot reach.
pub const REGISTRY: i32 = ffi::LUA_REGISTRYINDEX;
/// The place of the value that a function was made with by [`Frame::push_closure`].
pub const CAPTURED: i32 = ffi::lua_upvalueindex(2);
/// The name of every script in error messages, marked as that of a file.
pub const SCRIPT_NAME: &CStr = c"@user_script";

const MAX_INSTRUCTIONS_PER_CHECK: usize = 200;
/// One instruction can go through the largest string, so there are fewer between checks as that grows.
const BYTES_PER_CHECK: usize = 64 << 20;
/// A coroutine's count cannot follow the largest string, since the allocator does not know which one is running.
const COROUTINE_INSTRUCTIONS_PER_CHECK: usize = 4;
/// A step is about the work on one byte or one element.
const STEPS_PER_CHECK: usize = 4096;
/// The compiler gets its source in pieces, with a check before each.
const SOURCE_PIECE_BYTES: usize = 1024;

pub type Result<T, E = Error> = std::result::Result<T, E>;
/// A function for scripts. It gives the number of its results, which are on top of the stack.
pub type Native = fn(&mut Frame<'_>) -> Result<i32>;

/// What a [`Native`] raises.
#[derive(Debug)]
pub enum Error {
    /// It gets the caller's line in front.
    Message(String),
    /// It stays as it is.
    Bare(&'static str),
    Argument(i32, String),
    /// The value on top of the stack.
    Top,
}

impl Error {
    pub const MEMORY: Self = Self::Bare("not enough memory");

    pub fn new(message: impl Into<String>) -> Self {
        Self::Message(message.into())
    }

    pub fn argument(at: i32, message: impl Into<String>) -> Self {
        Self::Argument(at, message.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// An argument that was not given.
    None,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// An interpreter.
pub struct Lua {
    state: NonNull<lua_State>,
    /// From a `Box`. The interpreter has it as its allocator's argument.
    shared: NonNull<Shared>,
}

#[derive(Default)]
struct Shared {
    used_bytes: Cell<usize>,
    /// All that was ever allocated.
    total_bytes: Cell<usize>,
    max_bytes: Cell<usize>,
    /// No live allocation is larger.
    largest_bytes: Cell<usize>,
    /// The main thread, once it exists.
    main: Cell<Option<NonNull<lua_State>>>,
    /// Whether Lua's own code is running, which can take a refusal of memory.
    is_in_lua: Cell<bool>,
    steps: Cell<usize>,
    /// Set during [`Lua::enter`], except while it is in use.
    host: Cell<Option<NonNull<dyn Host>>>,
    run: Run,
}

impl Lua {
    /// Its globals are the base, table, string and math libraries.
    pub fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` outlives the state. Opening a library can fail only for want of memory, and the
        // allocator refuses none yet.
        unsafe {
            let state = ffi::lua_newstate(allocate, shared.as_ptr().cast());
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            shared.as_ref().main.set(NonNull::new(state));
            Self { state: NonNull::new(state).expect("memory was not refused"), shared }
        }
    }

    /// Works on an empty stack, with so much memory in all.
    pub fn enter<T>(
        &mut self,
        host: &mut dyn Host,
        max_bytes: usize,
        work: impl FnOnce(&mut Frame<'_>) -> T,
    ) -> T {
        // SAFETY: It lives as long as `self`.
        let shared = unsafe { self.shared.as_ref() };
        // SAFETY: Only the lifetime changes. The pointer is used only by frames, which do not outlast this call.
        let host = unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host))
        };
        shared.host.set(Some(host));
        shared.max_bytes.set(max_bytes);
        shared.run.reset();
        shared.set_largest(shared.largest_bytes.get().min(shared.used_bytes.get()));
        let mut frame = Frame { state: self.state.as_ptr(), shared, lent: 0 };
        let result = work(&mut frame);
        frame.lent = 0;
        frame.truncate(0);
        shared.host.set(None);
        result
    }
}

impl Drop for Lua {
    fn drop(&mut self) {
        // SAFETY: No frame is left, and the state is the only other user of `shared`.
        unsafe {
            self.shared.as_ref().main.set(None);
            ffi::lua_close(self.state.as_ptr());
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

/// The stack of one call. A *place* on it counts from 1, or from the top if it is negative. A method panics
/// if it is given a place that does not exist, or a table's place that holds something else.
pub struct Frame<'a> {
    state: *mut lua_State,
    shared: &'a Shared,
    /// Strings up to this place are borrowed for `'a`, so they must stay where they are.
    lent: i32,
}

/// Limits, and the host.
impl<'a> Frame<'a> {
    pub fn run(&self) -> &'a Run {
        &self.shared.run
    }

    /// Once the host has stopped the script, this fails without asking it.
    pub fn with_host<T>(&self, work: impl FnOnce(&mut dyn Host) -> Result<T, Stop>) -> Result<T> {
        self.shared.with_host(work).map_err(|Stop(reason)| Error::Bare(reason))
    }

    /// Counts work that Lua's hook does not see, so that it can be stopped.
    #[inline]
    pub fn spend(&self, steps: usize) -> Result<()> {
        self.shared.steps.update(|spent| spent.saturating_add(steps));
        if self.shared.steps.get() < STEPS_PER_CHECK { Ok(()) } else { self.check() }
    }

    pub fn check(&self) -> Result<()> {
        self.shared.steps.set(0);
        self.with_host(|host| host.check())
    }

    /// Call it before a coroutine is made, which takes its count of instructions from the running thread.
    pub fn check_often(&mut self) -> Result<()> {
        // SAFETY: The state is live.
        unsafe { set_hook(self.state, COROUTINE_INSTRUCTIONS_PER_CHECK) };
        self.check()
    }

    /// Whether the script could have so many more bytes.
    #[inline]
    pub fn check_room(&self, bytes: usize) -> Result<()> {
        if self.shared.has_room(bytes) { Ok(()) } else { Err(Error::MEMORY) }
    }

    pub fn buffer(&self) -> Buffer<'a> {
        Buffer { shared: self.shared, bytes: Vec::new() }
    }

    pub fn used_bytes(&self) -> usize {
        self.shared.used_bytes.get()
    }

    /// All that was ever allocated.
    pub fn total_bytes(&self) -> usize {
        self.shared.total_bytes.get()
    }

    pub fn collect_garbage(&mut self) {
        // SAFETY: There are no finalizers.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
    }

    /// The line that the innermost function of the script itself has reached.
    pub fn script_line(&self) -> Option<i32> {
        // SAFETY: Zero is valid for each field, and `source` is a C string after the option `S`.
        unsafe {
            let mut info = std::mem::zeroed();
            let mut level = 0;
            while ffi::lua_getstack(self.state, level, &mut info) != 0 {
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut info);
                if CStr::from_ptr(info.source) == SCRIPT_NAME {
                    return Some(info.currentline);
                }
                level += 1;
            }
        }
        None
    }
}

/// Reading.
impl<'a> Frame<'a> {
    #[inline]
    pub fn top(&self) -> i32 {
        // SAFETY: The state is live.
        unsafe { ffi::lua_gettop(self.state) }
    }

    #[inline]
    pub fn type_of(&self, at: i32) -> Type {
        if at > self.top() {
            return Type::None;
        }
        // SAFETY: The place is valid.
        match unsafe { ffi::lua_type(self.state, self.place(at)) } {
            ffi::LUA_TNONE => Type::None,
            ffi::LUA_TNIL => Type::Nil,
            ffi::LUA_TBOOLEAN => Type::Boolean,
            ffi::LUA_TNUMBER => Type::Number,
            ffi::LUA_TSTRING => Type::String,
            ffi::LUA_TTABLE => Type::Table,
            ffi::LUA_TFUNCTION => Type::Function,
            ffi::LUA_TTHREAD => Type::Thread,
            _ => Type::Null,
        }
    }

    pub fn is_true(&self, at: i32) -> bool {
        // SAFETY: The place is valid.
        at <= self.top() && unsafe { ffi::lua_toboolean(self.state, self.place(at)) } != 0
    }

    /// A number, or a string that reads as one.
    #[inline]
    pub fn number(&self, at: i32) -> Option<f64> {
        let at = (at <= self.top()).then(|| self.place(at))?;
        // SAFETY: The place is valid.
        unsafe {
            (ffi::lua_isnumber(self.state, at) != 0).then(|| ffi::lua_tonumber(self.state, at))
        }
    }

    /// A string, and nothing else.
    #[inline]
    pub fn string(&self, at: i32) -> Option<&[u8]> {
        // SAFETY: It stays on the stack while `self` is borrowed.
        (self.type_of(at) == Type::String).then(|| unsafe { self.bytes(at) })
    }

    /// A string, or a number that is turned into one. Neither it nor anything below it can be popped afterwards.
    pub fn lend(&mut self, at: i32) -> Option<&'a [u8]> {
        assert!(at > 0);
        matches!(self.type_of(at), Type::String | Type::Number).then(|| {
            self.lent = self.lent.max(at);
            // SAFETY: `lent` keeps it on the stack until the call ends.
            unsafe { self.bytes(at) }
        })
    }

    /// The `#` of a table.
    pub fn len(&self, table: i32) -> usize {
        // SAFETY: It is a table.
        unsafe { ffi::lua_objlen(self.state, self.table(table)) }
    }

    /// # Safety
    /// The value must be a string or a number, and stay on the stack for `'s`.
    #[inline]
    unsafe fn bytes<'s>(&self, at: i32) -> &'s [u8] {
        let mut len = 0;
        // SAFETY: Lua gives `len` bytes, which never move or change.
        unsafe {
            let start = ffi::lua_tolstring(self.state, self.place(at), &mut len);
            std::slice::from_raw_parts(start.cast(), len)
        }
    }

    #[inline]
    fn place(&self, at: i32) -> i32 {
        assert!(at == REGISTRY || at == CAPTURED || (1..=self.top()).contains(&at.abs()));
        at
    }

    #[inline]
    fn table(&self, at: i32) -> i32 {
        assert!(self.type_of(at) == Type::Table);
        at
    }

    /// For a call that pops or overwrites so many values.
    #[inline]
    fn take(&self, count: i32) {
        assert!(count >= 0 && self.top() - count >= self.lent);
    }

    /// For a call that pushes so many values.
    #[inline]
    fn reserve(&self, count: i32) -> Result<()> {
        // SAFETY: It does not raise.
        let has_room = unsafe { ffi::lua_checkstack(self.state, count) } != 0;
        if has_room { Ok(()) } else { Err(Error::Bare("stack overflow")) }
    }
}

/// Pushing and popping.
impl Frame<'_> {
    #[inline]
    pub fn pop(&mut self, count: i32) {
        self.take(count);
        // SAFETY: They are there.
        unsafe { ffi::lua_pop(self.state, count) }
    }

    /// Pops all above this place.
    pub fn truncate(&mut self, top: i32) {
        self.pop((self.top() - top).max(0));
    }

    /// Pops a value, and puts it in the place of another.
    pub fn replace(&mut self, at: i32) {
        assert!(at > self.lent);
        // SAFETY: Both are there, and not lent.
        unsafe { ffi::lua_replace(self.state, self.place(at)) }
    }

    /// Moves the top value down to this place.
    pub fn insert(&mut self, at: i32) {
        assert!(at > self.lent);
        // SAFETY: The place is valid, and nothing that moves is lent.
        unsafe { ffi::lua_insert(self.state, self.place(at)) }
    }

    #[inline]
    pub fn push_nil(&mut self) -> Result<()> {
        // SAFETY: There is room.
        self.reserve(1).map(|()| unsafe { ffi::lua_pushnil(self.state) })
    }

    pub fn push_null(&mut self) -> Result<()> {
        // SAFETY: There is room.
        self.reserve(1).map(|()| unsafe { ffi::lua_pushlightuserdata(self.state, ptr::null_mut()) })
    }

    #[inline]
    pub fn push_boolean(&mut self, value: bool) -> Result<()> {
        // SAFETY: There is room.
        self.reserve(1).map(|()| unsafe { ffi::lua_pushboolean(self.state, value.into()) })
    }

    #[inline]
    pub fn push_number(&mut self, value: f64) -> Result<()> {
        // SAFETY: There is room.
        self.reserve(1).map(|()| unsafe { ffi::lua_pushnumber(self.state, value) })
    }

    #[inline]
    pub fn push_string(&mut self, value: impl AsRef<[u8]>) -> Result<()> {
        let value = value.as_ref();
        self.check_room(value.len()).and(self.reserve(1))?;
        // SAFETY: There is room, and Lua copies the bytes.
        unsafe { push_bytes(self.state, value) };
        Ok(())
    }

    #[inline]
    pub fn push_copy(&mut self, at: i32) -> Result<()> {
        // SAFETY: There is room, and the place is valid.
        self.reserve(1).map(|()| unsafe { ffi::lua_pushvalue(self.state, self.place(at)) })
    }

    /// An empty table, with room for so many items of an array.
    #[inline]
    pub fn push_table(&mut self, items: usize) -> Result<()> {
        self.check_room(items.saturating_mul(16)).and(self.reserve(1))?;
        // SAFETY: There is room. The memory limit keeps the size below Lua's own limit.
        unsafe { ffi::lua_createtable(self.state, items as c_int, 0) };
        Ok(())
    }

    pub fn push_function(&mut self, function: Native) -> Result<()> {
        self.push_nil().and_then(|()| self.push_closure(function))
    }

    /// Pops a value, which the function finds at [`CAPTURED`].
    pub fn push_closure(&mut self, function: Native) -> Result<()> {
        self.push_with(trampoline, function)
    }

    /// Pops a function of Lua's library that has no upvalues, and pushes one that calls `guard` before it.
    pub fn push_guarded(&mut self, guard: Native) -> Result<()> {
        // SAFETY: The place is valid, and a missing upvalue pushes nothing.
        assert!(unsafe {
            ffi::lua_iscfunction(self.state, self.place(-1)) != 0
                && ffi::lua_getupvalue(self.state, -1, 1).is_null()
        });
        self.push_with(guarded, guard)
    }

    fn push_with(&mut self, entry: ffi::lua_CFunction, function: Native) -> Result<()> {
        self.take(1);
        self.check_room(0).and(self.reserve(1))?;
        // SAFETY: There is room, and the other upvalue is there.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, function as *mut c_void);
            ffi::lua_insert(self.state, -2);
            ffi::lua_pushcclosure(self.state, entry, 2);
        }
        Ok(())
    }
}

/// Tables, without their metamethods.
impl Frame<'_> {
    /// Puts the table's value in the place of the key on top.
    #[inline]
    pub fn get(&mut self, table: i32) -> Type {
        self.take(1);
        // SAFETY: It is a table, and the key is there.
        unsafe { ffi::lua_rawget_(self.state, self.table(table)) };
        self.type_of(-1)
    }

    /// The table's place must not count from the top.
    #[inline]
    pub fn push_field(&mut self, table: i32, name: &str) -> Result<Type> {
        self.push_string(name).map(|()| self.get(table))
    }

    #[inline]
    pub fn push_item(&mut self, table: i32, index: i32) -> Result<Type> {
        self.reserve(1)?;
        // SAFETY: It is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, self.table(table), index) };
        Ok(self.type_of(-1))
    }

    /// Pops a value and the key below it.
    #[inline]
    pub fn set(&mut self, table: i32) -> Result<()> {
        self.take(2);
        match self.type_of(-2) {
            Type::Nil => return Err(Error::Bare("table index is nil")),
            Type::Number if self.number(-2).is_some_and(f64::is_nan) => {
                return Err(Error::Bare("table index is NaN"));
            }
            _ => self.check_room(0)?,
        }
        // SAFETY: It is a table, the key is valid, and the memory limit keeps the table below Lua's own limit.
        unsafe { ffi::lua_rawset(self.state, self.table(table)) };
        Ok(())
    }

    /// Pops a value. The table's place must not count from the top.
    pub fn set_field(&mut self, table: i32, name: &str) -> Result<()> {
        self.push_string(name)?;
        self.insert(self.top() - 1);
        self.set(table)
    }

    /// Pops a value.
    #[inline]
    pub fn set_item(&mut self, table: i32, index: i32) -> Result<()> {
        self.take(1);
        // A nil is let through, so that memory can be given back.
        if self.type_of(-1) != Type::Nil {
            self.check_room(0)?;
        }
        // SAFETY: As in `set`.
        unsafe { ffi::lua_rawseti_(self.state, self.table(table), index) };
        Ok(())
    }

    /// Calls `visit` with the place of each key, which has its value after it, until that gives false. The
    /// table's place must not count from the top, and `visit` must not change the table.
    pub fn for_each(
        &mut self,
        table: i32,
        mut visit: impl FnMut(&mut Self, i32) -> Result<bool>,
    ) -> Result<()> {
        // Lua passes over empty slots unseen, and they may fill the largest allocation.
        self.spend(self.shared.largest_bytes.get() / 1024)?;
        self.reserve(2).and_then(|()| self.push_nil())?;
        let key = self.top();
        // SAFETY: It is a table, there is room, and the key is the one that Lua gave last.
        while unsafe { ffi::lua_next(self.state, self.table(table)) } != 0 {
            self.spend(1)?;
            let goes_on = visit(self, key)?;
            // Lending would turn a key that is a number into a string.
            assert!(self.lent < key && self.top() >= key);
            self.truncate(key - i32::from(!goes_on));
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    pub fn has_metatable(&mut self, at: i32) -> Result<bool> {
        self.reserve(1)?;
        // SAFETY: The place is valid, and there is room.
        let has_one = unsafe { ffi::lua_getmetatable(self.state, self.place(at)) } != 0;
        self.pop(has_one.into());
        Ok(has_one)
    }

    /// Pops the table that code which is compiled from now on has as its globals.
    pub fn set_globals(&mut self) {
        self.take(1);
        self.table(-1);
        // SAFETY: It is a table.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }
}

/// Running Lua code. After [`Error::Top`], the error is in the place of what was popped.
impl Frame<'_> {
    /// Pops a function and the arguments above it. `None` keeps all its results. The function at the place
    /// `handler` sees an error before the stack is unwound.
    pub fn call(
        &mut self,
        arguments: i32,
        results: Option<i32>,
        handler: Option<i32>,
    ) -> Result<()> {
        self.take(arguments + 1);
        self.reserve(results.unwrap_or(0))?;
        let (results, handler) =
            (results.unwrap_or(ffi::LUA_MULTRET), handler.map_or(0, |at| self.place(at)));
        // SAFETY: The values are there, and the call is protected.
        self.in_lua(|state| unsafe { ffi::lua_pcall(state, arguments, results, handler) })
    }

    /// Pushes the source as a function.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<()> {
        if source.first() == ffi::LUA_SIGNATURE.first() {
            return self.push_string("bytecode is not accepted").and(Err(Error::Top));
        }
        self.reserve(1)?;
        let mut reader: Reader<'_> = (self.shared, source.chunks(SOURCE_PIECE_BYTES));
        let reader = (&raw mut reader).cast();
        // SAFETY: There is room, the call is protected, and `read` gets the type that it expects.
        self.in_lua(|state| unsafe { ffi::lua_load(state, read, reader, name.as_ptr()) })?;
        // A source that was cut short may have compiled all the same.
        self.with_host(|_| Ok(()))
    }

    fn in_lua(&mut self, protected: impl FnOnce(*mut lua_State) -> c_int) -> Result<()> {
        self.shared.is_in_lua.set(true);
        let status = protected(self.state);
        self.shared.is_in_lua.set(false);
        if status == ffi::LUA_OK { Ok(()) } else { Err(Error::Top) }
    }
}

/// A string that is being built. It counts toward the script's memory, even while other functions run.
pub struct Buffer<'a> {
    shared: &'a Shared,
    bytes: Vec<u8>,
}

impl Buffer<'_> {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn add(&mut self, bytes: &[u8]) -> Result<()> {
        if !self.shared.has_room(bytes.len()) {
            return Err(Error::MEMORY);
        }
        self.shared.used_bytes.update(|used| used + bytes.len());
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// See [`print_number`].
    pub fn add_number(&mut self, number: f64, digits: u8) -> Result<()> {
        let before = self.len();
        print_number(number, digits, &mut self.bytes);
        self.shared.used_bytes.update(|used| used + self.len() - before);
        self.add(b"")
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        self.shared.used_bytes.update(|used| used - self.len());
        std::mem::take(&mut self.bytes)
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        self.shared.used_bytes.update(|used| used - self.len());
    }
}

impl Shared {
    #[inline]
    fn has_room(&self, bytes: usize) -> bool {
        self.used_bytes.get().saturating_add(bytes) <= self.max_bytes.get()
    }

    fn set_largest(&self, bytes: usize) {
        self.largest_bytes.set(bytes);
        let instructions = (BYTES_PER_CHECK / bytes.max(1)).clamp(1, MAX_INSTRUCTIONS_PER_CHECK);
        // SAFETY: The state is live, and Lua allows this at any moment, even within its allocator.
        self.main.get().inspect(|main| unsafe { set_hook(main.as_ptr(), instructions) });
    }

    fn with_host<T>(&self, work: impl FnOnce(&mut dyn Host) -> Result<T, Stop>) -> Result<T, Stop> {
        self.run.stop.get().map_or(Ok(()), Err)?;
        let mut host = self.host.take().expect("Lua runs only within `enter`");
        // SAFETY: `enter` has it borrowed, and it is out of its cell, so that this is the only reference.
        let result = work(unsafe { host.as_mut() });
        self.host.set(Some(host));
        result.inspect_err(|&stop| self.run.stop.set(Some(stop)))
    }

    /// # Safety
    /// The state must be one of a [`Lua`] that outlives `'a`.
    unsafe fn of<'a>(state: *mut lua_State) -> &'a Self {
        let mut shared = ptr::null_mut();
        // SAFETY: That is what the allocator was given.
        unsafe {
            ffi::lua_getallocf(state, &mut shared);
            &*shared.cast()
        }
    }
}

/// As C's `%.*g` prints it, for up to 17 digits.
pub fn print_number(number: f64, digits: u8, out: &mut Vec<u8>) {
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 10f64.powi(digits.min(15).into()) {
        return out.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
    }
    let (mut text, digits) = ([0u8; 32], c_int::from(digits.min(17)));
    // SAFETY: The arguments are those of the format, and the size is the buffer's.
    let len = unsafe {
        libc::snprintf(text.as_mut_ptr().cast(), text.len(), c"%.*g".as_ptr(), digits, number)
    };
    out.extend_from_slice(&text[..len as usize]);
}

/// The number that C's `strtod` finds at the start, and its length.
pub fn scan_number(text: &[u8]) -> Option<(f64, usize)> {
    let (text, mut end) = (CString::new(text).ok()?, ptr::null_mut());
    // SAFETY: It is a C string.
    let number = unsafe { libc::strtod(text.as_ptr(), &mut end) };
    Some((number, end.addr() - text.as_ptr().addr())).filter(|&(_, len)| len > 0)
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: `Lua::new` gave this argument.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let (growth, may_fail) = (new.saturating_sub(old), shared.is_in_lua.get());
    if growth > 0 && may_fail && !shared.has_room(growth) {
        return ptr::null_mut();
    }
    // SAFETY: The block is null or from here.
    let block = unsafe {
        if new == 0 {
            libc::free(block);
            ptr::null_mut()
        } else {
            libc::realloc(block, new)
        }
    };
    if block.is_null() && new > 0 {
        // Out of memory in Rust's code, this ends the process as any other allocation would.
        return if may_fail { block } else { std::process::abort() };
    }
    if new > shared.largest_bytes.get() {
        shared.set_largest(new);
    }
    shared.used_bytes.update(|used| used + new - old);
    shared.total_bytes.update(|total| total.wrapping_add(growth));
    block
}

type Reader<'a> = (&'a Shared, std::slice::Chunks<'a, u8>);

unsafe extern "C-unwind" fn read(
    _: *mut lua_State,
    reader: *mut c_void,
    len: *mut usize,
) -> *const c_char {
    // SAFETY: `Frame::compile` gave this argument, and Lua a place for the length.
    let ((shared, pieces), len) = unsafe { (&mut *reader.cast::<Reader<'_>>(), &mut *len) };
    let piece = shared.with_host(|host| host.check()).ok().and(pieces.next()).unwrap_or_default();
    *len = piece.len();
    piece.as_ptr().cast()
}

/// Setting a hook starts its count again, so one that is already right is left alone.
///
/// # Safety
/// The state must be live.
unsafe fn set_hook(state: *mut lua_State, instructions: usize) {
    // SAFETY: These only read and write fields of the state.
    unsafe {
        if ffi::lua_gethookcount(state) != instructions as c_int {
            ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, instructions as c_int);
        }
    }
}

unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls it with room on the stack, and nothing here needs to be dropped.
    unsafe {
        if let Err(Stop(reason)) = Shared::of(state).with_host(|host| host.check()) {
            push_bytes(state, reason.as_bytes());
            ffi::lua_error(state);
        }
    }
}

/// The C function behind every [`Native`].
unsafe extern "C-unwind" fn trampoline(state: *mut lua_State) -> c_int {
    // SAFETY: Only `Frame::push_with` makes closures of this. Nothing here needs to be dropped, and the
    // error is on top of the stack.
    unsafe {
        match call_native(state) {
            Ok(results) => results,
            Err(None) => ffi::lua_error(state),
            Err(Some(argument)) => {
                ffi::luaL_argerror(state, argument, ffi::lua_tostring(state, -1))
            }
        }
    }
}

unsafe extern "C-unwind" fn guarded(state: *mut lua_State) -> c_int {
    // SAFETY: `Frame::push_guarded` has checked the function, which can run in this call since it has no
    // upvalues. Nothing here needs to be dropped.
    unsafe {
        trampoline(state);
        ffi::lua_tocfunction(state, CAPTURED).map_or(0, |original| original(state))
    }
}

/// A failure leaves the error on top of the stack, and gives the argument that it is about.
///
/// # Safety
/// The running function must be one that [`Frame::push_with`] made.
unsafe fn call_native(state: *mut lua_State) -> Result<c_int, Option<c_int>> {
    // SAFETY: The first upvalue is a `Native`, and the state outlives the call.
    let (shared, function) = unsafe {
        let function = ffi::lua_touserdata(state, ffi::lua_upvalueindex(1));
        (Shared::of(state), std::mem::transmute::<*mut c_void, Native>(function))
    };
    shared.is_in_lua.set(false);
    let mut frame = Frame { state, shared, lent: 0 };
    let result = function(&mut frame).inspect(|&results| assert!(results <= frame.top()));
    // SAFETY: Nothing is borrowed any more, and Lua has given the call room for 20 values.
    let result = result.map_err(|error| unsafe {
        if matches!(error, Error::Top) {
            frame.place(-1);
            return None;
        }
        ffi::lua_settop(state, 0);
        match &error {
            Error::Message(message) => {
                ffi::luaL_where(state, 1);
                push_bytes(state, message.as_bytes());
                ffi::lua_concat(state, 2);
            }
            Error::Bare(message) => push_bytes(state, message.as_bytes()),
            Error::Argument(_, message) => push_bytes(state, message.as_bytes()),
            Error::Top => {}
        }
        if let Error::Argument(at, _) = error { Some(at) } else { None }
    });
    shared.is_in_lua.set(true);
    result
}

/// # Safety
/// The stack must have room.
#[inline]
unsafe fn push_bytes(state: *mut lua_State, bytes: &[u8]) {
    // SAFETY: Lua copies so many bytes.
    unsafe { ffi::lua_pushlstring_(state, bytes.as_ptr().cast(), bytes.len()) }
}
