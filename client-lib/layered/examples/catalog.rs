//! A shop's product catalog: PostgreSQL holds it, Redis shares it between hosts, and each host reads
//! it from shared memory.
//!
//! ```sh
//! cargo run --example catalog -- "host=/run/postgresql user=$USER" redis://127.0.0.1
//! ```
//!
//! It works on a temporary table, and runs without Redis or the daemon too.

use std::collections::HashMap;
use std::error::Error;
use std::time::Duration;

use localcached_layered::{
    Arena, Cache, Redis, cache_evict, cache_put, cacheable, cacheable_batch,
};
use serde::{Deserialize, Serialize};
use tokio_postgres::{Client, NoTls, Row};

type DbResult<T> = Result<T, tokio_postgres::Error>;

#[derive(Debug, Deserialize, Serialize)]
struct Product {
    name: String,
    price_cents: i64,
}

impl From<&Row> for Product {
    fn from(row: &Row) -> Self {
        Self { name: row.get("name"), price_cents: row.get("price_cents") }
    }
}

struct Catalog {
    database: Client,
    products: Cache<i64, Product, Arena, Redis>,
}

impl Catalog {
    async fn open(database: Client, redis: Redis) -> localcached_layered::Result<Self> {
        let products = Cache::builder("example:product")
            .remote(redis)
            .broadcast(true)
            .local_ttl(Duration::from_secs(60))
            .remote_ttl(Duration::from_secs(600))
            .refresh_ahead(Duration::from_secs(5))
            // An old price is better than an error page while the database is down.
            .stale_for(Duration::from_secs(300))
            .loader_timeout(Duration::from_secs(2))
            .build()
            .await?;
        Ok(Self { database, products })
    }

    #[cacheable(cache = self.products, key = id)]
    async fn product(&self, id: i64) -> DbResult<Option<Product>> {
        let row = self.database.query_opt("SELECT * FROM products WHERE id = $1", &[&id]).await?;
        Ok(row.as_ref().map(Product::from))
    }

    #[cacheable_batch(cache = self.products, keys = ids)]
    async fn products(&self, ids: &[i64]) -> DbResult<HashMap<i64, Product>> {
        let rows =
            self.database.query("SELECT * FROM products WHERE id = ANY($1)", &[&ids]).await?;
        Ok(rows.iter().map(|row| (row.get("id"), row.into())).collect())
    }

    /// Storing the new product also replaces a cached "no such product".
    #[cache_put(cache = self.products, key = id, value = product)]
    async fn add(&self, id: i64, product: Product) -> DbResult<()> {
        let insert = "INSERT INTO products VALUES ($1, $2, $3)";
        self.database.execute(insert, &[&id, &product.name, &product.price_cents]).await.map(drop)
    }

    /// Two updates could store their values in the wrong order, so this deletes instead.
    #[cache_evict(cache = self.products, key = id)]
    async fn reprice(&self, id: i64, price_cents: i64) -> DbResult<()> {
        let update = "UPDATE products SET price_cents = $2 WHERE id = $1";
        self.database.execute(update, &[&id, &price_cents]).await.map(drop)
    }

    #[cache_evict(cache = self.products, key = id)]
    async fn withdraw(&self, id: i64) -> DbResult<()> {
        self.database.execute("DELETE FROM products WHERE id = $1", &[&id]).await.map(drop)
    }

    async fn basket_cents(&self, basket: &[i64]) -> DbResult<i64> {
        let products = self.products(basket).await?;
        Ok(basket.iter().filter_map(|id| products.get(id)).map(|it| it.price_cents).sum())
    }

    async fn page(&self, id: i64) -> DbResult<String> {
        Ok(match self.product(id).await? {
            Some(Product { name, price_cents }) => format!("{name} costs {price_cents}"),
            None => format!("product {id} is gone"),
        })
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, postgres, redis] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: catalog POSTGRES_ADDRESS REDIS_URL".into());
    };
    let (database, connection) = tokio_postgres::connect(postgres, NoTls).await?;
    tokio::spawn(connection);
    let table = "CREATE TEMP TABLE products (id bigint PRIMARY KEY, name text, price_cents bigint)";
    database.batch_execute(table).await?;
    let catalog = Catalog::open(database, Redis::new(redis)?).await?;

    catalog.add(1, Product { name: "Kettle".into(), price_cents: 3900 }).await?;
    catalog.add(2, Product { name: "Mug".into(), price_cents: 600 }).await?;
    println!("{}", catalog.page(1).await?);
    println!("the basket costs {}", catalog.basket_cents(&[1, 2, 2, 99]).await?);
    catalog.reprice(1, 3500).await?;
    println!("{}", catalog.page(1).await?);
    catalog.withdraw(2).await?;
    println!("{}", catalog.page(2).await?);
    println!("{:#?}", catalog.products.stats());
    Ok(())
}
