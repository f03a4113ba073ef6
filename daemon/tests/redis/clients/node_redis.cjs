// Uses node-redis as an application would: node_redis.cjs URL
const assert = require("node:assert/strict");
const { createClient, RESP_TYPES, WatchError } = require("redis");

const url = process.argv[2];

async function main() {
  const client = await createClient({ url }).connect();
  const other = await client.duplicate({ database: 3 }).connect();
  const listener = await client.duplicate().connect();

  const binary = Buffer.from([0, 255, 13, 10]);
  const expiration = { type: "EX", value: 100000 };
  assert.equal(await client.set(binary, binary, { expiration }), "OK");
  const raw = client.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer });
  assert.deepEqual(await raw.get(binary), binary);
  assert.deepEqual(await client.mGet(["missing"]), [null]);
  assert.equal(await client.hSet("hash", { a: 1, b: "" }), 2);
  assert.deepEqual({ ...(await client.hGetAll("hash")) }, { a: "1", b: "" });
  await assert.rejects(client.get("hash"), /WRONGTYPE/);
  assert.equal(await other.exists("hash"), 0);

  const batch = () => client.multi().set("n", 1).incr("n").get("n");
  assert.deepEqual(await batch().exec(), ["OK", 2, "2"]);
  assert.deepEqual(await batch().execAsPipeline(), ["OK", 2, "2"]);
  await client.watch("n");
  await listener.set("n", 7);
  await assert.rejects(batch().exec(), WatchError);

  const keys = Array.from({ length: 500 }, (_, number) => `scan:${number}`);
  await Promise.all(keys.map((key) => client.set(key, "")));
  const found = [];
  for await (const page of client.scanIterator({ MATCH: "scan:*" })) found.push(...page);
  assert.deepEqual(new Set(found), new Set(keys));

  const heard = [];
  await listener.subscribe("news", (message) => heard.push(`channel ${message}`));
  await listener.pSubscribe("n*", (message) => heard.push(`pattern ${message}`));
  assert.equal(await client.publish("news", "hello"), 2);
  await listener.ping();
  assert.deepEqual(heard, ["channel hello", "pattern hello"]);

  await client.set("shop:item:1", "from node-redis");
  await Promise.all([client, other, listener].map((each) => each.close()));
}

main();
