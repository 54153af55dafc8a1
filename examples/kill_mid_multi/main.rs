//! Kills client actors in the middle of transactions, and shows that nothing is left half done.
//!
//! `cargo run --release --example kill_mid_multi [-- --seed N]`
//!
//! The hooks that kill actors are in `tuttidb::unstable`. No request can reach them.

mod storm;
mod story;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result {
    let seed = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => fastrand::u64(..1_000_000),
        [flag, seed] if flag == "--seed" => seed.parse()?,
        _ => return Err("usage: kill_mid_multi [--seed N]".into()),
    };
    story::tell().await?;
    storm::run(seed).await
}
