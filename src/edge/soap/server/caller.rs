//! How a program's own server says who is calling.

use http::HeaderMap;

use crate::zn::service::{self, Context, RequestId};

/// Who is calling a [`GbaService`](crate::GbaService), as your server has proved it.
///
/// Put it in the extensions of each request. A request without it comes from a stranger, and gets
/// 5402.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caller {
    /// The `[[naf]]` of this `name`.
    Naf(String),
    /// Whoever has a client certificate with these dNSNames, which you have verified.
    Certificate(Vec<String>),
}

/// What is known of a request that has come through a program's own server.
pub(super) fn context<'a>(named: Option<&'a mut Caller>, headers: &'a HeaderMap) -> Context<'a> {
    let caller = match named {
        Some(Caller::Naf(name)) => service::Caller::Local(name),
        Some(Caller::Certificate(names)) => {
            names.iter_mut().for_each(|name| name.make_ascii_lowercase());
            service::Caller::Certificate { names, host: None }
        }
        None => service::Caller::Unproven("the server has named no caller"),
    };
    Context { edge: "soap", id: RequestId::of(headers), peer: None, caller }
}
