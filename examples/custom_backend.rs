//! The gateway in front of a key source of your own.
//!
//! ```sh
//! zn-gateway init lab
//! cargo run --example custom_backend -- lab/zn-gateway.toml
//! ```
//!
//! B-TIDs that end in `@keys.example.org` now reach `KeyTable`, under the same NAF policy as all others.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use zn_gateway::{Answer, Backend, Error, Gateway, Key, NafId, Request, async_trait};

/// Stands in for your database or HSM. A key belongs to one B-TID and one NAF.
struct KeyTable {
    keys: HashMap<(String, NafId), Key>,
    created: SystemTime,
}

#[async_trait]
impl Backend for KeyTable {
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error> {
        // If the source were down, the error would be `Error::Unavailable`, never this one.
        let key = self.keys.get(&(request.btid.clone(), request.naf_id.clone()));
        let key = key.ok_or(Error::UnknownBtid("not in the table".into()))?;
        let mut answer =
            Answer::new(key.clone(), self.created, self.created + Duration::from_secs(3600));
        // The policy removes this for a NAF without `release-impi`.
        answer.impi = Some("alice@example.org".into());
        Ok(answer)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = std::env::args().nth(1).ok_or("usage: custom_backend CONFIG")?;
    let naf_id = NafId::new("naf.example.net", NafId::HTTP_DIGEST)?;
    let keys = HashMap::from([(("alice@keys.example.org".into(), naf_id), Key::from([7; 32]))]);
    let table = KeyTable { keys, created: SystemTime::now() };
    Ok(Gateway::load(config)?.route("keys.example.org", table)?.run().await?)
}
