//! Every route, for finding a request's handler and for the OpenAPI document alike.

use std::sync::LazyLock;
use std::time::Duration;

use hyper::header::ALLOW;
use hyper::{Method, StatusCode};

use super::api::{
    batches, daemon, documents, elements, entries, events, hashes, keys, regions, search, transfers,
};
use super::call::{HttpCall, Params};
use super::problem::{Handled, Problem};
use super::reply::{self, BYTES, JSON, JSON_LINES};
use super::route::Route;
use super::{dashboard, metrics, openapi};
use crate::bulk;
use crate::cache::{Operation, Role};

const TTL: (&str, &str) =
    ("ttl", "Seconds, a time such as 5m, or none. Without it the region's default applies.");
const PATH: (&str, &str) = ("path", "An RFC 9535 path; by default the whole document");
const PAGING: &[(&str, &str)] = &[
    ("pattern", "A glob, as in Redis"),
    ("cursor", "From the page before"),
    ("limit", "About how many keys a page has: 100 by default, and 10,000 at most"),
];
const TOPIC: (&str, &str) =
    ("topic", "A topic or a wildcard; by default every change that the caller may see");

const OPEN: Option<Role> = None;
const READER: Option<Role> = Some(Role::Reader);
const WRITER: Option<Role> = Some(Role::Writer);
const ADMIN: Option<Role> = Some(Role::Admin);

/// Makes a [`Route`] of each row. The fields that a row names at its end replace the defaults.
macro_rules! routes {
    ($($method:ident $path:literal, $role:ident, $operation:ident, $handler:path, $summary:literal $(, $field:ident: $value:expr)*;)*) => {
        &[$(Route {
            $($field: $value,)*
            ..Route {
                method: stringify!($method), path: $path, summary: $summary, role: $role,
                operation: Operation::$operation, handler: |call| Box::pin($handler(call)),
                query: &[], takes: "", gives: "", success: 0, time_limit: Duration::from_secs(60),
            }
        },)*]
    };
}

const ROUTES: &[Route] = routes! {
    GET "/", OPEN, Ping, dashboard::page, "The dashboard", gives: "text/html";
    GET "/dashboard/{file}", OPEN, Ping, dashboard::file, "Its scripts and styles", gives: "text/*";
    GET "/healthz", OPEN, Ping, daemon::health, "Whether the daemon serves", gives: "Object";
    GET "/readyz", OPEN, Ping, daemon::readiness, "Whether its disk or upstream works too; 503 if not", gives: "Object";
    GET "/metrics", READER, Stats, metrics::expose, "Prometheus metrics", gives: "text/plain";
    GET "/api/v1/openapi.json", OPEN, Ping, document, "This document", gives: "Object";

    GET "/api/v1/ping", READER, Ping, daemon::ping, "Checks the credentials", gives: "Object";
    GET "/api/v1/info", READER, Stats, daemon::info, "The version, the limits and the caller's role", gives: "Object";
    GET "/api/v1/status", READER, Stats, daemon::status, "The headline numbers", gives: "Object";
    GET "/api/v1/stats", READER, Stats, daemon::stats, "The extended report", gives: "Object";
    GET "/api/v1/events", READER, Subscribe, events::follow, "Changes as they come",
        query: &[TOPIC], gives: "text/event-stream";
    POST "/api/v1/shutdown", ADMIN, Administer, daemon::shut_down, "Stops the daemon cleanly", success: 202;

    GET "/api/v1/regions", READER, Stats, regions::list, "Lists the regions", gives: "Regions";
    POST "/api/v1/regions", WRITER, Administer, regions::create, "Makes a region",
        takes: "NewRegion", gives: "Region", success: 201;
    GET "/api/v1/regions/{region}", READER, Stats, regions::show, "A region's settings and numbers", gives: "Region";
    PATCH "/api/v1/regions/{region}", ADMIN, Administer, regions::configure, "Changes its settings",
        takes: "RegionSettings", gives: "Region";
    DELETE "/api/v1/regions/{region}", ADMIN, Flush, regions::remove, "Drops it with its entries";
    POST "/api/v1/regions/{region}/purge", ADMIN, Flush, regions::purge, "Deletes all its entries";
    GET "/api/v1/regions/{region}/attributemapping", READER, Stats, regions::mapping, "Its attribute mapping",
        gives: "Mapping";
    PUT "/api/v1/regions/{region}/attributemapping", ADMIN, Administer, regions::set_mapping, "Replaces that",
        takes: "Mapping";
    DELETE "/api/v1/regions/{region}/attributemapping", ADMIN, Administer, regions::clear_mapping, "Removes that";
    POST "/api/v1/regions/{region}/import", WRITER, SetMany, transfers::import, "Imports a file as it arrives",
        query: bulk::OPTIONS, takes: BYTES, gives: "ImportSummary", time_limit: Duration::from_secs(6 * 3600);
    GET "/api/v1/regions/{region}/export", READER, Scan, transfers::export, "Streams every entry", gives: JSON_LINES;

    GET "/api/v1/cache/{region}", READER, Scan, keys::list, "A page of keys", query: PAGING, gives: "Keys";
    POST "/api/v1/cache/{region}/mget", READER, GetMany, batches::get, "Reads up to 1,024 keys",
        takes: "KeyList", gives: "Entries";
    POST "/api/v1/cache/{region}/mset", WRITER, SetMany, batches::set, "Stores up to 1,024 values",
        takes: "NewEntries", gives: "Results";
    POST "/api/v1/cache/{region}/mdel", WRITER, DelMany, batches::delete, "Deletes up to 1,024 keys",
        takes: "KeyList", gives: "Results";
    POST "/api/v1/cache/{region}/genericsearch", READER, Search, search::generic, "Finds entries by key, regular expression or attributes",
        takes: "Search", gives: "Matches";
    GET "/api/v1/cache/{region}/{key}", READER, Get, entries::get, "A value's bytes", gives: BYTES;
    PUT "/api/v1/cache/{region}/{key}", WRITER, Set, entries::put, "Stores the body, in the format of its Content-Type",
        query: &[TTL], takes: BYTES;
    PATCH "/api/v1/cache/{region}/{key}", WRITER, Expire, entries::expire, "Changes the deadline", query: &[TTL];
    DELETE "/api/v1/cache/{region}/{key}", WRITER, Del, entries::delete, "Deletes an entry of any kind";
    GET "/api/v1/cache/{region}/{key}/elements", READER, Inspect, elements::get, "The length and the first elements of a hash, list, set or sorted set",
        query: &[("limit", "How many elements at most: 100 by default, and up to 10,000")], gives: "Elements";
    GET "/api/v1/cache/{region}/{key}/hash", READER, HashGet, hashes::get, "All the fields of a hash", gives: "Hash";
    PUT "/api/v1/cache/{region}/{key}/hash", WRITER, HashSet, hashes::put, "Stores a hash in place of the entry",
        query: &[TTL], takes: "Fields";
    PATCH "/api/v1/cache/{region}/{key}/hash", WRITER, HashSet, hashes::edit, "Sets fields, and removes those that are null",
        takes: "Fields";
    DELETE "/api/v1/cache/{region}/{key}/hash", WRITER, Del, entries::delete, "Deletes the entry";
    GET "/api/v1/cache/{region}/{key}/hash/{field}", READER, HashGet, hashes::get_field, "A field's bytes", gives: BYTES;
    PUT "/api/v1/cache/{region}/{key}/hash/{field}", WRITER, HashSet, hashes::put_field, "Stores a field", takes: BYTES;
    DELETE "/api/v1/cache/{region}/{key}/hash/{field}", WRITER, HashSet, hashes::delete_field, "Deletes a field";

    POST "/api/v1/json/{region}/search", READER, Search, search::documents, "Finds documents",
        takes: "Search", gives: "Matches";
    GET "/api/v1/json/{region}/{key}", READER, JsonGet, documents::get, "A document, or a part of it",
        query: &[PATH], gives: "Document";
    PUT "/api/v1/json/{region}/{key}", WRITER, JsonSet, documents::put, "Stores one or a part, under the attribute mapping",
        query: &[PATH, TTL], takes: "Document";
    DELETE "/api/v1/json/{region}/{key}", WRITER, Del, entries::delete, "Deletes the entry";
};

async fn document(_: HttpCall) -> Handled {
    static TEXT: LazyLock<String> = LazyLock::new(|| openapi::describe(ROUTES).to_string());
    Ok(reply::short(StatusCode::OK, JSON, TEXT.as_str()))
}

/// What stands where a key could is only ever POSTed, and no key is, so every key can be addressed.
pub(super) fn find(method: &Method, path: &str) -> Result<(&'static Route, Params), Problem> {
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    let mut candidates = ROUTES.iter().filter(|route| route.method == method);
    if let Some(found) = candidates.find_map(|route| Some((route, route.read(path)?))) {
        return Ok(found);
    }
    let same_path = ROUTES.iter().filter(|route| route.read(path).is_some());
    let allowed = same_path.map(|route| route.method).collect::<Vec<_>>().join(", ");
    if allowed.is_empty() {
        return Err(Problem::missing(
            "route; see /api/v1/openapi.json, and write a slash in a key as %2F",
        ));
    }
    let message = format!("this route takes {allowed}");
    Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, message).with(ALLOW, allowed))
}
