//! What random commands seldom reach, or compare only loosely. Here the replies must be equal.

use crate::reference::Servers;
use crate::replies::show;

/// Sends commands, which commas separate, to both servers in each protocol.
pub fn compare(commands: &str) {
    let servers = Servers::start();
    for protocol in ["2", "3"] {
        let mut sides = servers.connect();
        sides.iter_mut().for_each(|side| drop(side.call(&["HELLO", protocol])));
        for command in ["FLUSHALL"].into_iter().chain(commands.split(", ")) {
            let words: Vec<_> = command.split(' ').collect();
            let [redis, daemon] = sides.each_mut().map(|side| show(&side.call(&words)));
            assert_eq!(daemon, redis, "{command}, in {commands}");
        }
    }
}

#[test]
fn a_small_set_of_integers_is_listed_in_ascending_order() {
    compare(
        "SADD a 10 -3 2 7, SADD b 7 1 10, SMEMBERS a, SSCAN a 0, SINTER a b, SUNION a b, SDIFF a b",
    );
}

#[test]
fn a_zero_in_a_small_sorted_set_has_the_sign_that_it_has_in_redis() {
    compare(
        "ZADD z -0 a, ZSCORE z a, ZINCRBY z -0 b, ZUNION 1 z WEIGHTS -1 WITHSCORES, \
        ZUNION 2 z z WEIGHTS 1 -1 AGGREGATE MIN WITHSCORES, \
        ZINTER 2 z z WEIGHTS -1 1 AGGREGATE MAX WITHSCORES, ZUNIONSTORE y 1 z WEIGHTS -1, ZSCORE y a",
    );
}

#[test]
fn rare_refusals_are_those_of_redis() {
    compare(
        "BITFIELD b OVERFLOW FAIL SET u2 100 9, STRLEN b, BITFIELD_RO b SET u8 0 1, BITFIELD b OVERFLOW x, \
        ZRANGEBYLEX b - +, ZLEXCOUNT b - +, ZREMRANGEBYLEX b - +, ZADD z inf a, ZINCRBY z -inf a, \
        ZRANGE z 0 1 LIMIT 0 1, ZRANGE z - + BYLEX WITHSCORES, SETBIT b 67108863 1, BITPOS b 1, \
        ZREVRANGEBYSCOREX z 0 1",
    );
}

#[test]
fn watch_sees_the_writes_that_it_sees_in_redis() {
    let stock = "RPUSH l a b, SADD s a, SADD t a, ZADD z 1 a, SETBIT b 1 1, WATCH l s z b none";
    let writes = "LTRIM l 0 -1, LTRIM none 0 1, LSET l 0 a, LREM l 0 x, LPOP l 0, LINSERT l AFTER x y, \
        LMOVE l l LEFT LEFT, LPUSHX none a, SADD s a, SREM s x, SPOP s 0, SMOVE s s a, SMOVE t s a, \
        SUNIONSTORE s s, SINTERSTORE none s none, ZADD z 1 a, ZINCRBY z 0 a, ZPOPMIN z 0, \
        ZREMRANGEBYRANK z 5 6, ZRANGESTORE z z 0 -1, SETBIT b 1 1, SETBIT b 9 0, BITFIELD b INCRBY u2 0 0, \
        BITOP OR b b, BITOP OR none none, MOVE z 1";
    let watched = |write| format!("FLUSHALL, {stock}, {write}, MULTI, EXEC");
    compare(&writes.split(", ").map(watched).collect::<Vec<_>>().join(", "));
}

/// Redis does not specify which members such a range has, so only the replies' agreement is checked.
#[test]
fn a_range_of_names_over_mixed_scores_is_counted_listed_and_removed_alike() {
    let servers = Servers::start();
    let ([_, mut daemon], mut rng) = (servers.connect(), fastrand::Rng::with_seed(1));
    for _ in 0..50 {
        let members: String = (0..200).map(|at| format!(" {} {at}", rng.u8(..9))).collect();
        daemon.say(&format!("ZADD z{members}"));
        let range = format!("z [{} ({}", rng.u8(..200), rng.u8(..200));
        let listed = daemon.call(&format!("ZRANGEBYLEX {range}").split(' ').collect::<Vec<_>>());
        let count = listed.items().len().to_string();
        assert_eq!(daemon.say(&format!("ZLEXCOUNT {range}")), count);
        assert_eq!(daemon.say(&format!("ZREMRANGEBYLEX {range}")), count);
    }
}
