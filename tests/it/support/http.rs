//! An HTTP client for the dashboard and the metrics endpoint.

use serde_json::Value;

use super::{ChildProcess, until};

pub struct Http {
    pub base: String,
    client: reqwest::Client,
}

#[derive(Debug)]
pub struct HttpResponse {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub text: String,
}

impl HttpResponse {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        serde_json::from_str(&self.text).unwrap()
    }
}

impl Http {
    pub fn at(address: impl std::fmt::Display) -> Self {
        let builder = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0);
        // The feature `webhook` gives reqwest TLS, and loading the system's certificates is slow.
        #[cfg(feature = "webhook")]
        let builder = builder.tls_certs_only([]);
        let client = builder.build().unwrap();
        Self { base: format!("http://{address}"), client }
    }

    /// A free port for the toolkit to serve on, and a client for it.
    pub fn listener() -> (std::net::TcpListener, Self) {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let this = Self::at(listener.local_addr().unwrap());
        (listener, this)
    }

    pub async fn serve(router: axum::Router) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let this = Self::at(listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, router).into_future());
        this
    }

    /// A client for the address that the program prints to standard error.
    pub fn of(program: &ChildProcess) -> Self {
        let address = || Some(program.err().split_once("http://")?.1.split_once('/')?.0.to_owned());
        until(|| address().is_some());
        Self::at(address().unwrap())
    }

    pub async fn get(&self, path: &str) -> HttpResponse {
        self.send("GET", path, &[], "").await
    }

    pub async fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> HttpResponse {
        let request = self.client.request(method.parse().unwrap(), format!("{}{path}", self.base));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let response = request.body(body.to_owned()).send().await.unwrap();
        HttpResponse {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }
}
