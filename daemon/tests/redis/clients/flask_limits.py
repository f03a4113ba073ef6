"""Limits a route with each strategy of Flask-Limiter: flask_limits.py URL."""

import sys

from flask import Flask
from flask_limiter import Limiter
from limits.strategies import STRATEGIES

assert len(STRATEGIES) >= 3

for strategy in STRATEGIES:
    app = Flask(strategy)
    limiter = Limiter(lambda key=strategy: key, app=app, storage_uri=sys.argv[1], strategy=strategy, headers_enabled=True)

    @app.route("/")
    @limiter.limit("3 per day")
    def page() -> str:
        return "hello"

    browser = app.test_client()
    responses = [browser.get("/") for _ in range(5)]
    assert [response.status_code for response in responses] == [200, 200, 200, 429, 429], strategy
    assert [response.headers["X-RateLimit-Remaining"] for response in responses] == list("21000"), strategy
    limiter.reset()
    assert browser.get("/").status_code == 200, strategy
