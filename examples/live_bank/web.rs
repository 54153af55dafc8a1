//! Serves the page, the board as JSON, and the buttons.

use std::io;
use std::net::TcpListener;

use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::error::{ErrorBadRequest, ErrorConflict, ErrorForbidden, ErrorInternalServerError};
use actix_web::http::header::{HOST, ORIGIN};
use actix_web::middleware::{DefaultHeaders, Next, from_fn};
use actix_web::web::{self, Data, PayloadConfig};
use actix_web::{App, HttpResponse, HttpServer, Result, get, post};
use tokio::sync::Mutex;

use crate::bank::Bank;
use crate::faults;

const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
];

pub async fn serve(listener: TcpListener, bank: Bank) -> io::Result<()> {
    let bank = Data::new(bank);
    let app = move || {
        let headers = DefaultHeaders::new()
            .add(("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'"))
            .add(("X-Content-Type-Options", "nosniff"))
            .add(("Cache-Control", "no-store"));
        let mut app = App::new().app_data(bank.clone()).app_data(PayloadConfig::new(1024));
        for (path, kind, text) in FILES {
            let file = move || async move { HttpResponse::Ok().content_type(kind).body(text) };
            app = app.route(path, web::get().to(file));
        }
        app.service((board, open_account, kill_client, kill_registry, drop_reply))
            .wrap(headers)
            .wrap(from_fn(refuse_other_sites))
    };
    HttpServer::new(app).workers(1).shutdown_timeout(0).listen(listener)?.run().await
}

/// Any site that the browser has open can reach loopback: directly, which shows in `Origin`, or by
/// pointing its own name here, which shows in `Host`.
async fn refuse_other_sites(
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or(""));
    let host = header(HOST).unwrap_or("");
    let (name, port) = host.split_once(':').unwrap_or((host, "80"));
    let is_own = matches!(name, "127.0.0.1" | "localhost")
        && port.parse() == Ok(request.app_config().local_addr().port())
        && header(ORIGIN).is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
    if !is_own {
        return Err(ErrorForbidden("This server answers only its own page."));
    }
    next.call(request).await
}

#[get("/board")]
async fn board(bank: Data<Bank>) -> HttpResponse {
    HttpResponse::Ok().json(&*bank.board.lock())
}

#[post("/accounts")]
async fn open_account(bank: Data<Bank>, name: String) -> Result<String> {
    bank.open_account(&name, 0).await.map_err(ErrorBadRequest)?;
    Ok(format!("Opened {name}, with nothing in it yet."))
}

#[post("/kill-client")]
async fn kill_client(bank: Data<Bank>) -> Result<String> {
    static RUNNING: Mutex<()> = Mutex::const_new(());
    alone(&RUNNING, faults::kill_client(&bank)).await
}

#[post("/kill-registry")]
async fn kill_registry(bank: Data<Bank>) -> Result<String> {
    static RUNNING: Mutex<()> = Mutex::const_new(());
    alone(&RUNNING, faults::kill_registry(&bank)).await
}

#[post("/drop-reply")]
async fn drop_reply(bank: Data<Bank>) -> Result<String> {
    static RUNNING: Mutex<()> = Mutex::const_new(());
    alone(&RUNNING, faults::drop_reply(&bank)).await
}

/// Runs a fault, unless another tab is running the same one.
async fn alone(
    running: &Mutex<()>,
    fault: impl Future<Output = crate::Result<String>>,
) -> Result<String> {
    let _running = running.try_lock().map_err(|_| ErrorConflict("That is already under way."))?;
    fault.await.map_err(ErrorInternalServerError)
}
