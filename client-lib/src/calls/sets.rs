//! Sets. Like other reads, a test of a member tries the arena first and the socket after.

use localcached_protocol::Request;
use localcached_protocol::request::MAX_KEY_BYTES;
use localcached_protocol::wire::Fields;
use localcached_shm_layout::read_fields::HashLookup;

use super::handle::Handle;
use super::reads::answer;
use crate::arena::ArenaView;
use crate::error::{Error, ErrorKind, Result};

impl Handle {
    #[inline(never)]
    pub(crate) fn try_is_member(&self, key: &[u8], member: &[u8]) -> Option<Result<bool>> {
        member_answer(self.arena.read(|view| self.look_up_member(view, key, member)))
    }

    pub(crate) async fn is_member(&self, key: &[u8], member: &[u8]) -> Result<bool> {
        let lookup = self.read_attached(|view| self.look_up_member(view, key, member)).await?;
        if let Some(answer) = member_answer(lookup) {
            return answer;
        }
        // Neither can have been stored if it is longer. The key's type is checked all the same.
        if key.len() > MAX_KEY_BYTES {
            return Ok(false);
        }
        let can_exist = member.len() <= MAX_KEY_BYTES;
        let request = Request::IsMember { key, member: if can_exist { member } else { &[] } };
        self.call(&request, |reply| {
            Ok(Fields(reply.ok()?).u8().map_err(Error::bad_reply)? != 0 && can_exist)
        })
        .await
    }

    #[inline(always)]
    fn look_up_member(&self, view: ArenaView<'_>, key: &[u8], member: &[u8]) -> HashLookup<()> {
        self.with_key(view, key, |key| view.find_member(key, member))
    }
}

/// The answer, if the arena had one.
#[inline(always)]
fn member_answer(lookup: HashLookup<()>) -> Option<Result<bool>> {
    let not_a_set = |_| Error::new(ErrorKind::WrongType, "the key holds another type than a set");
    Some(answer(lookup)?.transpose().map(|found| found.is_some()).map_err(not_a_set))
}
