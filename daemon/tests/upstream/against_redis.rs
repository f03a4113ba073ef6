//! Seeded random commands get the same bytes through the daemon as from a Redis of their own.

use fastrand::Rng;

use crate::near;
use crate::servers::Redis;
use crate::support::Resp;

const ROUNDS: u64 = 12;
const COMMANDS_IN_A_ROUND: usize = 250;

/// `K` stands for a key, `M` for a member, `N` for a small number and `F` for a score. `T` is a short timeout,
/// and `a/b` is either word. Members are integers, since Redis keeps a set of those in order.
pub const FORMS: &str = "\
    LPUSH K M M|RPUSH K M M M|LPUSHX/RPUSHX K M|LPOP/RPOP K|LPOP/RPOP K N|LLEN K|LINDEX K N|LRANGE K N N|\
    LRANGE K 0 -1|LPOS K M|LPOS K M COUNT N|LINSERT K BEFORE/AFTER M M|LSET K N M|LREM K N M|LTRIM K N N|\
    LMPOP 2 K K LEFT/RIGHT|LMPOP N K K LEFT COUNT N|LMOVE K K LEFT RIGHT|RPOPLPUSH K K|BLPOP/BRPOP K K T|\
    BLMPOP T 2 K K LEFT COUNT N|BLMPOP T N K LEFT|BLMOVE K K RIGHT LEFT T|BRPOPLPUSH K K T|BLPOP K -1/x|\
    SADD K M M M|SADD K M|SREM K M|SCARD K|SISMEMBER K M|SMISMEMBER K M M|SMEMBERS K|SPOP K 0/99|\
    SRANDMEMBER K 0/99|SSCAN K 0|SMOVE K K M|SINTER/SUNION/SDIFF K K|SINTERCARD 2 K K|\
    SINTERSTORE/SUNIONSTORE/SDIFFSTORE K K K|\
    ZADD K F M F M|ZADD K NX/XX/GT/CH/INCR F M|ZINCRBY K F M|ZREM K M|ZCARD K|ZSCORE K M|ZMSCORE K M M|\
    ZRANK/ZREVRANK K M|ZCOUNT K F F|ZLEXCOUNT K - +|ZRANGE/ZREVRANGE K N N|ZRANGE/ZREVRANGE K 0 -1 WITHSCORES|\
    ZRANGEBYSCORE/ZREVRANGEBYSCORE K F F WITHSCORES|ZRANGEBYLEX/ZREVRANGEBYLEX K -/+ -/+|ZRANGESTORE K K 0 N|ZSCAN K 0 MATCH M|\
    ZPOPMIN/ZPOPMAX K|ZPOPMIN/ZPOPMAX K N|ZMPOP 2 K K MIN/MAX COUNT N|BZPOPMIN/BZPOPMAX K K T|\
    BZMPOP T 2 K K MIN|ZRANDMEMBER K 99 WITHSCORES|ZREMRANGEBYRANK K N N|ZREMRANGEBYSCORE K F F|\
    ZUNION/ZINTER/ZDIFF 2 K K WITHSCORES|ZUNIONSTORE/ZINTERSTORE/ZDIFFSTORE K 2 K K|ZINTERCARD 2 K K|\
    SETBIT K M 0/1|GETBIT K M|BITCOUNT K|BITPOS K 0/1|BITOP AND/XOR K K K|BITFIELD K INCRBY u4 M M|\
    BITFIELD_RO K GET u4 M|\
    XADD K 1-*/2-* M M|XLEN K|XRANGE K - +|XREAD COUNT 2 STREAMS K K 0 0|XREAD BLOCK 1 STREAMS K 0|\
    XGROUP CREATE K g 0 MKSTREAM|XREADGROUP GROUP g c STREAMS K >|XREADGROUP GROUP g c BLOCK 1 STREAMS K >|\
    XACK K g 1-0|XINFO GROUPS K|XTRIM K MAXLEN M|XLEN|XINFO GROUPS|\
    GEOADD K M M M|GEOPOS K M|GEODIST K M M|GEORADIUS K M M 900 km STORE K|GEORADIUSBYMEMBER K M 900 km|\
    GEOSEARCHSTORE K K FROMMEMBER M BYRADIUS 900 km|PFADD K M|PFMERGE K K|OBJECT ENCODING K|\
    SORT K LIMIT 0 M DESC|SORT K GET # STORE K|SORT_RO K ALPHA|\
    EVAL return{redis.pcall('type',KEYS[1]),KEYS[1],1.5,true,{double=2.5},{set={a=1}}} 1 K|\
    EVAL redis.setresp(3)return(redis.pcall('zrange',KEYS[1],0,-1,'withscores')) 1 K|\
    EVAL return(redis.pcall('smove',KEYS[1],ARGV[1],1)) 1 K K|\
    SET K M|GET K|MGET K K|STRLEN K|INCR K|HSET K M M|HGET K M|HLEN K|\
    TYPE K|TYPE K|EXISTS K K|TTL K|DEL K|DEL K|RENAME K K|COPY K K REPLACE";

fn command(random: &mut Rng) -> Vec<u8> {
    let forms: Vec<_> = FORMS.split('|').collect();
    let form = random.choice(forms).unwrap();
    let word = |word| {
        let choices = match word {
            "K" => "a/b/c/d/e/1",
            "M" => "1/2/3/4/5",
            "N" => "-2/-1/0/1/2/3",
            "F" => "-inf/-1/0.1/2/1e30/inf",
            "T" => "0.001",
            word => word,
        };
        random.choice(choices.split('/').collect::<Vec<_>>()).unwrap()
    };
    Resp::encode(&form.split(' ').map(word).collect::<Vec<_>>())
}

/// The replies to a pipeline, as they were written.
pub fn raw_replies(connection: &mut Resp, requests: &[u8]) -> String {
    connection.send_bytes(&[requests, b"ECHO end-of-replies\r\n"].concat());
    let lines = std::iter::repeat_with(|| connection.line().unwrap());
    lines.take_while(|line| line != "end-of-replies\r\n").collect()
}

#[test]
fn commands_on_every_type_get_the_replies_of_redis_in_both_protocols_and_any_region() {
    let [upstream, reference] = [(); 2].map(|()| Redis::start("hz 500"));
    let daemon = near(&upstream.url(), &[]);
    for seed in 0..ROUNDS {
        let mut random = Rng::with_seed(seed);
        // Both protocols at once, since they share the daemon's connections.
        let mut pairs = ["2", "3"].map(|protocol| {
            [daemon.resp(), reference.connect()].map(|mut connection| {
                connection.call(&["HELLO", protocol]);
                assert_eq!(connection.say(&format!("SELECT {}", seed % 2)), "OK");
                assert_eq!(connection.say("FLUSHDB"), "OK");
                connection
            })
        });
        for _ in 0..COMMANDS_IN_A_ROUND {
            let mut requests: Vec<_> =
                (0..random.usize(1..4)).flat_map(|_| command(&mut random)).collect();
            if random.u8(..6) == 0 {
                requests = [b"MULTI\r\n", &requests[..], b"EXEC\r\n"].concat();
            }
            let pair = &mut pairs[random.usize(..2)];
            let [ours, theirs] = pair.each_mut().map(|it| raw_replies(it, &requests));
            assert_eq!(ours, theirs, "seed {seed}: {}", requests.escape_ascii());
        }
    }
}
