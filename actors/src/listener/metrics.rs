//! Serves Prometheus metrics and a health check over HTTP.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tuttidb_engine::Metrics;

use crate::db::{Db, GetMetrics};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST: usize = 8 * 1024;
/// The time allowed to read one request and send its response.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn serve(listener: TcpListener, db: Addr<Db>) -> ! {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    crate::net::accept::accept_loop(async || {
        let permit = Arc::clone(&permits).acquire_owned().await.map_err(io::Error::other)?;
        let ((stream, _), db) = (listener.accept().await?, db.clone());
        if crate::net::descriptors::is_reserved(&stream) {
            return Ok(());
        }
        actix_rt::spawn(async move {
            let _ = tokio::time::timeout(REQUEST_TIMEOUT, answer(stream, db)).await;
            drop(permit);
        });
        Ok(())
    })
    .await
}

/// Returns the request's method and path, or `None` if it is malformed.
async fn read_request(stream: &mut TcpStream) -> Option<(String, String)> {
    let mut bytes = Vec::new();
    while bytes.len() < MAX_REQUEST && stream.read_buf(&mut bytes).await.ok()? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes).ok()?.is_complete() {
            return Some((request.method?.into(), request.path?.split('?').next()?.into()));
        }
    }
    None
}

async fn answer(mut stream: TcpStream, db: Addr<Db>) -> io::Result<()> {
    const PLAIN: &str = "text/plain; charset=utf-8";
    let metrics = async || db.send(GetMetrics).await.ok().flatten();
    let unavailable = |failure: &str| ("503 Service Unavailable", PLAIN, format!("{failure}\n"));
    let request = read_request(&mut stream).await;
    let (status, kind, body) = match request.as_ref().map(|(method, path)| (&**method, &**path)) {
        Some(("GET" | "HEAD", path @ ("/metrics" | "/health"))) => match metrics().await {
            None => unavailable("a script is taking long"),
            Some(page) if path == "/metrics" => ("200 OK", "text/plain; version=0.0.4", page.text),
            Some(Metrics { failure: Some(failure), .. }) => unavailable(&failure),
            Some(Metrics { warnings, .. }) => {
                let lines = warnings.iter().map(|warning| format!("warning: {warning}\n"));
                ("200 OK", PLAIN, format!("ok\n{}", lines.collect::<String>()))
            }
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", PLAIN, "try /metrics or /health\n".into()),
        Some(_) => ("405 Method Not Allowed", PLAIN, String::new()),
        None => ("400 Bad Request", PLAIN, String::new()),
    };
    let len = body.len();
    let body = if request.is_some_and(|(method, _)| method == "HEAD") { "" } else { &body };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\nConnection: close\r\n\r\n"
    );
    stream.write_all((head + body).as_bytes()).await?;
    stream.shutdown().await
}
