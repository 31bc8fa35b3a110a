//! The listener, its threads and its limits.
//!
//! The server is put together from its layers, so that a connection is counted from before its TLS handshake.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use actix_http::{HttpService, TlsAcceptorConfig};
use actix_server::Server;
use actix_service::{Service, ServiceFactory, apply_fn_factory, map_config};
use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::dev::AppConfig;
use actix_web::rt::net::TcpStream;
use actix_web::{App, web};
use rustix::process::{Resource, getrlimit};
use rustls::ServerConfig;
use socket2::SockRef;

use crate::dispatch;
use crate::proxies::TrustedProxies;
use crate::shares::Shares;
use crate::socket::{Socket, limit_connections};
use crate::state::State;

const MAX_CONNECTIONS: usize = 16_384;
const MAX_THREADS: usize = 8;
/// How long a TLS handshake may take, and then the head of each request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// How long a peer has to read an early answer before its connection is closed.
const LINGER: Duration = Duration::from_secs(1);

/// Half of the process's open files are left to the disks and the catalog.
pub(crate) fn most_connections() -> usize {
    let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
    files.map_or(MAX_CONNECTIONS, |files| MAX_CONNECTIONS.min(files / 2))
}

/// Answers requests on up to `connections` connections of `listener`.
pub(crate) fn serve(
    listener: TcpListener,
    tls: Option<ServerConfig>,
    state: Arc<State>,
    connections: usize,
) -> io::Result<Server> {
    if let Err(error) = limit_connections(&SockRef::from(&listener)) {
        tracing::warn!(%error, "cannot limit what the kernel holds for slow HTTP readers");
    }
    // The standard library's queue of 128 would leave most of a sudden crowd to try again a second later.
    SockRef::from(&listener).listen(i32::try_from(connections).unwrap_or(i32::MAX))?;
    // With a lower limit of their own, handshakes that stand still would keep everyone else out.
    actix_tls::accept::max_concurrent_tls_connect(connections);
    let threads = thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    let server = Server::build()
        .workers(threads)
        .max_concurrent_connections(connections.div_ceil(threads))
        .disable_signals();
    let shares = Shares::new(connections);
    let proxies = state.proxies.clone();
    // It is a service of another type with TLS than without.
    macro_rules! http {
        ($socket:expr) => {{
            let app = App::new().app_data(web::Data::from(state.clone()));
            let app = app.default_service(web::to(dispatch::answer));
            HttpService::build()
                .client_request_timeout(HEAD_TIMEOUT)
                .keep_alive(KEEP_ALIVE)
                .client_disconnect_timeout(LINGER)
                // Otherwise a player that hangs up is not noticed until its next block is written.
                .h1_allow_half_closed(false)
                .tcp_nodelay(true)
                .on_connect_ext(move |connection, data| {
                    data.insert($socket(connection));
                })
                .finish(map_config(app, |()| AppConfig::default()))
        }};
    }
    let server = match tls {
        Some(tls) => server.listen("https", listener, move || {
            let handshake = TlsAcceptorConfig::default().handshake_timeout(HEAD_TIMEOUT);
            let socket = |connection: &TlsStream<TcpStream>| Socket::of(connection.get_ref().0);
            shared_out(
                http!(socket).rustls_0_23_with_config(tls.clone(), handshake),
                shares.clone(),
                proxies.clone(),
            )
        }),
        None => server.listen("http", listener, move || {
            shared_out(http!(Socket::of).tcp(), shares.clone(), proxies.clone())
        }),
    };
    Ok(server?.run())
}

/// Closes at once a connection whose address has had its share.
fn shared_out<F>(
    inner: F,
    shares: Arc<Shares>,
    proxies: TrustedProxies,
) -> impl ServiceFactory<TcpStream, Config = ()>
where
    F: ServiceFactory<TcpStream, Config = (), Response = ()>,
{
    apply_fn_factory(inner, move |socket: TcpStream, service: &F::Service| {
        let share = socket.peer_addr().ok().and_then(|peer| match peer.ip() {
            proxy if proxies.contains(proxy) => shares.take_for_many(proxy),
            viewer => shares.take(viewer),
        });
        let served = share.map(|share| (share, service.call(socket)));
        async move {
            match served {
                Some((_share, connection)) => connection.await,
                None => Ok(()),
            }
        }
    })
}
