//! An application's own actor beside the database's, all on one actix system. It sends transactions
//! as messages, and hears of publishes, of a watched key and of the database's end as messages too.

use actix::prelude::*;
use tuttidb::typed::Commands;
use tuttidb::{Closed, Compare, ConnectionActor, Database, Dirty, Error, Multi, Outcome};
use tuttidb::{Published, Request, Settings, Stopped};

struct Shop {
    database: Addr<ConnectionActor>,
}

impl Actor for Shop {
    type Context = Context<Self>;
}

/// Sells some of the stock. The answer is what is left, or `None` if there was too little.
#[derive(Message)]
#[rtype("Result<Option<i64>, Error>")]
struct Sell(i64);

impl Handler<Sell> for Shop {
    type Result = ResponseFuture<Result<Option<i64>, Error>>;

    fn handle(&mut self, Sell(count): Sell, _: &mut Context<Self>) -> Self::Result {
        let mut sale = Multi::new();
        let left = sale.require(Compare::Ge, count, ("GET", "stock")).decr_by("stock", count);
        sale.publish("sales", count);
        let sent = self.database.send(sale);
        Box::pin(async move {
            match sent.await.map_err(|_| Error::Closed)?? {
                Outcome::ConditionFailed { .. } => Ok(None),
                outcome => outcome.get(left).map(Some),
            }
        })
    }
}

#[derive(Message)]
#[rtype("()")]
struct WatchPrice;

impl Handler<WatchPrice> for Shop {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: WatchPrice, _: &mut Context<Self>) -> Self::Result {
        let sent = self.database.send(Request::new(("WATCH", "price")));
        Box::pin(async { drop(sent.await) })
    }
}

impl Handler<Published> for Shop {
    type Result = ();

    fn handle(&mut self, sale: Published, _: &mut Context<Self>) {
        println!("heard of a sale of {}", sale.parse::<i64>().unwrap_or(0));
    }
}

impl Handler<Dirty> for Shop {
    type Result = ();

    fn handle(&mut self, dirty: Dirty, _: &mut Context<Self>) {
        println!("heard that {} has changed", dirty.key.escape_ascii());
    }
}

impl Handler<Closed> for Shop {
    type Result = ();

    fn handle(&mut self, closed: Closed, _: &mut Context<Self>) {
        println!("heard that connection {} has closed", closed.id);
    }
}

impl Handler<Stopped> for Shop {
    type Result = ();

    fn handle(&mut self, stopped: Stopped, ctx: &mut Context<Self>) {
        println!("heard that the database has stopped: {:?}", stopped.result);
        ctx.stop();
    }
}

#[actix::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::open_on(Settings::default(), &Arbiter::current()).await?;
    let (pool, mut conn) = (db.pool(), db.connect().await?);
    let shop = Shop::create(|ctx| {
        conn.notify_dirty(&ctx.address());
        conn.notify_closed(&ctx.address());
        db.notify_stopped(&ctx.address());
        Shop { database: conn.into_actor() }
    });
    pool.subscribe(["sales"]).await?.forward(&shop);

    pool.set("stock", 5).await?;
    for count in [3, 3] {
        println!("selling {count} leaves {:?}", shop.send(Sell(count)).await??);
    }
    shop.send(WatchPrice).await?;
    pool.set("price", 12).await?;

    db.shutdown().await?;
    while shop.connected() {
        actix::clock::sleep(std::time::Duration::from_millis(1)).await;
    }
    Ok(())
}
