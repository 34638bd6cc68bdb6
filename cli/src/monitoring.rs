//! `/metrics` and `/health` over plain HTTP. A caller gets one small request, and a few seconds for it.

use dfs_common::metrics;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_LIMIT: Duration = Duration::from_secs(5);
/// Accepting fails while the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";

/// Serves in the background for as long as the current runtime runs. Returns the address that it listens on.
pub fn serve(address: SocketAddr) -> io::Result<SocketAddr> {
    let listener = std::net::TcpListener::bind(address).map_err(|error| {
        let advice = "choose another address for `metrics`";
        io::Error::new(error.kind(), format!("cannot serve metrics on TCP {address}: {error}; {advice}"))
    })?;
    listener.set_nonblocking(true)?;
    let bound = listener.local_addr()?;
    tokio::spawn(accept(TcpListener::from_std(listener)?));
    Ok(bound)
}

async fn accept(listener: TcpListener) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        tokio::spawn(async move {
            let _ = timeout(CONNECTION_LIMIT, converse(stream)).await;
            drop(place);
        });
    }
}

async fn converse(stream: TcpStream) -> hyper::Result<()> {
    let service =
        service_fn(|request| std::future::ready(Ok::<_, Infallible>(answer(request.method(), request.uri().path()))));
    let mut settings = http1::Builder::new();
    settings.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST_BYTES).header_read_timeout(None);
    settings.serve_connection(TokioIo::new(stream), service).await
}

fn answer(method: &Method, path: &str) -> Response<String> {
    let (status, kind, text) = match (method, path) {
        (&Method::GET | &Method::HEAD, "/metrics") => (StatusCode::OK, OPEN_METRICS, metrics::render()),
        (&Method::GET | &Method::HEAD, "/health") => match metrics::health() {
            Ok(()) => (StatusCode::OK, PLAIN, "ok\n".into()),
            Err(why) => (StatusCode::SERVICE_UNAVAILABLE, PLAIN, why + "\n"),
        },
        (_, "/metrics" | "/health") => (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "use GET\n".into()),
        _ => (StatusCode::NOT_FOUND, PLAIN, "there are only /metrics and /health\n".into()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::{Read, Write};

    fn start() -> (tokio::runtime::Runtime, SocketAddr) {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let address = runtime.block_on(async { serve(([127, 0, 0, 1], 0).into()) }).unwrap();
        (runtime, address)
    }

    fn ask(address: SocketAddr, request: &str) -> String {
        let mut stream = std::net::TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut reply = String::new();
        // A refusal may reset the connection.
        let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut reply));
        reply
    }

    #[test]
    fn health_is_a_status_code_and_a_reason() {
        let (_runtime, address) = start();
        metrics::set_health(Err("no leader".into()));
        let reply = ask(address, "GET /health HTTP/1.1\r\n\r\n");
        assert!(reply.starts_with("HTTP/1.1 503") && reply.ends_with("no leader\n"), "{reply}");
        metrics::set_health(Ok(()));
        assert!(ask(address, "GET /health HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 200"));
    }

    #[test]
    fn other_requests_are_refused() {
        let (_runtime, address) = start();
        assert!(ask(address, "GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
        assert!(ask(address, "POST /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
        let huge = format!("GET /metrics HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(4 * MAX_REQUEST_BYTES));
        assert!(!ask(address, &huge).starts_with("HTTP/1.1 200"));
    }

    #[test]
    fn callers_that_say_nothing_lose_their_places() {
        let (_runtime, address) = start();
        let _idle: Vec<_> = (0..MAX_CONNECTIONS).map(|_| std::net::TcpStream::connect(address).unwrap()).collect();
        assert!(ask(address, "GET /metrics HTTP/1.1\r\n\r\n").ends_with("# EOF\n"));
    }
}
