// Takes, extends and releases locks with redlock: redlock.cjs URL
const assert = require("node:assert/strict");
const Redis = require("ioredis");
const Redlock = require("redlock");

async function main() {
  const client = new Redis(process.argv[2]);
  const redlock = new Redlock([client]);

  const lock = await redlock.lock(["a", "b"], 100000);
  await assert.rejects(redlock.lock(["b", "c"], 100000), { name: "LockError" });
  await lock.extend(900000);
  assert.ok((await client.pttl("b")) > 100000);
  await lock.unlock();
  assert.equal(await client.exists("a", "b", "c"), 0);
  await (await redlock.lock("b", 100000)).unlock();
  await client.quit();
}

main();
