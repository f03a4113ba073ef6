// Limits and blocks with rate-limiter-flexible: rate_limiter_flexible.cjs URL
const assert = require("node:assert/strict");
const Redis = require("ioredis");
const { RateLimiterRedis } = require("rate-limiter-flexible");

async function main() {
  const client = new Redis(process.argv[2]);
  const limiter = new RateLimiterRedis({ storeClient: client, points: 5, duration: 1000 });

  const attempts = await Promise.allSettled(Array.from({ length: 20 }, () => limiter.consume("user")));
  assert.equal(attempts.filter(({ status }) => status === "fulfilled").length, 5);
  const state = await limiter.get("user");
  assert.equal(state.consumedPoints, 20);
  assert.ok(state.msBeforeNext > 0);

  assert.equal((await limiter.reward("user", 18)).remainingPoints, 3);
  await limiter.block("user", 1000);
  await assert.rejects(limiter.consume("user"), { remainingPoints: 0 });
  assert.ok(await limiter.delete("user"));
  assert.equal((await limiter.consume("user")).remainingPoints, 4);
  await client.quit();
}

main();
