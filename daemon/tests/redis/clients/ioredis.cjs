// Uses ioredis as an application would: ioredis.cjs URL
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

const url = process.argv[2];

async function main() {
  const client = new Redis(url);
  const other = client.duplicate({ db: 3 });
  const listener = client.duplicate();

  const binary = Buffer.from([0, 255, 13, 10]);
  assert.equal(await client.set(binary, binary, "EX", 100000), "OK");
  assert.deepEqual(await client.getBuffer(binary), binary);
  assert.deepEqual(await client.mget("missing"), [null]);
  assert.equal(await client.hset("hash", { a: 1, b: "" }), 2);
  assert.deepEqual({ ...(await client.hgetall("hash")) }, { a: "1", b: "" });
  await assert.rejects(client.get("hash"), /WRONGTYPE/);
  assert.equal(await other.exists("hash"), 0);

  for (const batch of [client.pipeline(), client.multi()]) {
    const replies = await batch.set("n", 1).incr("n").get("n").exec();
    assert.deepEqual(replies, [[null, "OK"], [null, 2], [null, "2"]]);
  }
  await client.watch("n");
  await listener.set("n", 7);
  assert.equal(await client.multi().incr("n").exec(), null);

  const keys = Array.from({ length: 500 }, (_, number) => `scan:${number}`);
  await Promise.all(keys.map((key) => client.set(key, "")));
  const pages = await client.scanStream({ match: "scan:*" }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));

  await listener.subscribe("news");
  await listener.psubscribe("n*");
  const heard = Promise.all([once(listener, "message"), once(listener, "pmessage")]);
  assert.equal(await client.publish("news", "hello"), 2);
  assert.deepEqual(await heard, [["news", "hello"], ["n*", "news", "hello"]]);

  await client.set("shop:item:1", "from ioredis");
  await Promise.all([client, other, listener].map((each) => each.quit()));
}

main();
