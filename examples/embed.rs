//! The smallest useful program: a transfer that cannot overdraw.

use tuttidb::{Compare, Database, Settings};

#[tokio::main]
async fn main() -> Result<(), tuttidb::Error> {
    let db = Database::open(Settings::default()).await?;
    let mut conn = db.connect().await?;
    conn.call::<()>(("SET", "balance:a", 150)).await?;

    for _ in 0..2 {
        let outcome = conn
            .transaction()
            .require(Compare::Ge, 100, ("GET", "balance:a"))
            .queue(("DECRBY", "balance:a", 100))
            .queue(("INCRBY", "balance:b", 100))
            .exec()
            .await?;
        println!("{outcome:?}");
    }
    db.shutdown().await
}
