//! A web application with sign-in by SIM.
//!
//! `protected_app LISTEN HOST BSF_URL CA CERT KEY`

use std::{env, fs};

use axum::{BoxError, Router, routing::get};
use zn_gateway::SoapClient;
use zn_gateway::ua::{KeyCache, Subscriber, UaLayer};

async fn hello(subscriber: Subscriber) -> String {
    format!("Hello, {} ({})\n", subscriber.identities.join(" and "), subscriber.gba_type)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [listen, host, url, ca, cert, key] = &arguments[..] else {
        return Err("usage: protected_app LISTEN HOST BSF_URL CA CERT KEY".into());
    };
    let bsf = SoapClient::builder(url).ca(fs::read(ca)?).identity(fs::read(cert)?, fs::read(key)?);
    let sign_in = UaLayer::builder(KeyCache::new(bsf.build()?), [host]).gsid("1").build()?;

    let app = Router::new().route("/", get(hello)).layer(sign_in);
    axum::serve(tokio::net::TcpListener::bind(listen).await?, app).await?;
    Ok(())
}
