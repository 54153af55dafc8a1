//! An HTTP service for accounts and transfers. Its workers share one database, which redis-cli can
//! inspect while it runs.
//!
//! ```text
//! cargo run --release --example actix_web_bank [HTTP_PORT [REDIS_PORT]]
//! curl localhost:8080/accounts --json '{"name": "a", "balance": 100}'
//! curl localhost:8080/accounts --json '{"name": "b", "balance": 0}'
//! curl localhost:8080/transfers --json '{"from": "a", "to": "b", "amount": 60}'
//! curl localhost:8080/accounts/b
//! redis-cli -p 6380 HGETALL balances
//! ```

use std::net::TcpListener;

use actix_web::error::ErrorServiceUnavailable as unavailable;
use actix_web::web::{Data, Json, Path};
use actix_web::{App, HttpResponse, HttpServer, Result, get, post};
use serde::{Deserialize, Serialize};
use tuttidb::typed::Commands;
use tuttidb::{Compare, Database, Multi, Outcome, Pool, Settings};

#[derive(Deserialize, Serialize)]
struct Account {
    name: String,
    balance: i64,
}

#[derive(Deserialize)]
struct Transfer {
    from: String,
    to: String,
    amount: std::num::NonZeroU32,
}

#[post("/accounts")]
async fn open(db: Data<Pool>, Json(account): Json<Account>) -> Result<HttpResponse> {
    if account.balance < 0 {
        return Ok(HttpResponse::BadRequest().body("a balance cannot be negative\n"));
    }
    let is_new = db.call(("HSETNX", "balances", &account.name, account.balance)).await;
    Ok(match is_new.map_err(unavailable)? {
        true => HttpResponse::Created().json(account),
        false => HttpResponse::Conflict().body("the account exists\n"),
    })
}

#[get("/accounts/{name}")]
async fn show(db: Data<Pool>, name: Path<String>) -> Result<HttpResponse> {
    let name = name.into_inner();
    Ok(match db.hget("balances", &name).await.map_err(unavailable)? {
        Some(balance) => HttpResponse::Ok().json(Account { name, balance }),
        None => HttpResponse::NotFound().body("no such account\n"),
    })
}

#[post("/transfers")]
async fn transfer(db: Data<Pool>, Json(transfer): Json<Transfer>) -> Result<HttpResponse> {
    let (from, to, amount) = (&transfer.from, &transfer.to, i64::from(transfer.amount.get()));
    let mut multi = Multi::new();
    multi
        .require(Compare::Eq, 1, ("HEXISTS", "balances", from))
        .require(Compare::Eq, 1, ("HEXISTS", "balances", to))
        .require(Compare::Ge, amount, ("HGET", "balances", from))
        .queue(("HINCRBY", "balances", from, -amount))
        .queue(("HINCRBY", "balances", to, amount));
    Ok(match db.exec(&multi).await.map_err(unavailable)? {
        Outcome::Committed(_) => HttpResponse::Ok().body("done\n"),
        Outcome::ConditionFailed { position: 3, .. } => {
            HttpResponse::Conflict().body("not enough money\n")
        }
        Outcome::ConditionFailed { .. } => HttpResponse::NotFound().body("no such account\n"),
        // The credit overflowed, and the debit has been undone.
        _ => HttpResponse::UnprocessableEntity().body("the balance would be too large\n"),
    })
}

#[actix_web::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let listen = |argument, default| -> Result<_, Box<dyn std::error::Error>> {
        let port = std::env::args().nth(argument).map_or(Ok(default), |port| port.parse())?;
        Ok(TcpListener::bind(("127.0.0.1", port))?)
    };
    let (http, resp) = (listen(1, 8080)?, listen(2, 6380)?);
    println!("HTTP on {}, redis-cli on {}", http.local_addr()?, resp.local_addr()?);

    // Open the database here: the factory below runs once per worker, and would open one for each.
    let db = Database::open(Settings::default()).await?;
    db.serve(resp)?;
    let pool = Data::new(db.pool());
    let factory = move || App::new().app_data(pool.clone()).service((open, show, transfer));
    HttpServer::new(factory).workers(4).listen(http)?.run().await?;
    Ok(db.shutdown().await?)
}
