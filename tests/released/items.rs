//! The library's items with their signatures and traits. This test passes by compiling.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::extract::FromRequestParts;
use axum::{BoxError, Router};
use zn_gateway::ua::*;
use zn_gateway::*;

/// Each expression must have the type after it.
macro_rules! typed {
    ($($value:expr => $type:ty,)+) => { $(let _: $type = $value;)+ };
}

/// Each type must have the traits before it, and cross threads.
macro_rules! bounded {
    ($([$($bounds:tt)+] $($type:ty),+;)+) => {$({
        fn check<T: Send + Sync + 'static + $($bounds)+>() {}
        $(check::<$type>();)+
    })+};
}

struct Own;

#[async_trait]
impl Backend for Own {
    async fn bootstrapping_info(&self, _: &Request) -> Result<Answer, Error> {
        Err(Error::Busy("always".into()))
    }
}

#[async_trait]
impl ReplayStore for Own {
    async fn first_use(&self, _: &[u8; 32], _: Duration) -> Result<bool, BoxError> {
        Ok(false)
    }
}

#[expect(dead_code, reason = "the compiler is the check")]
async fn fields_and_methods(
    (request, answer, subscriber): (Request, Answer, Subscriber),
    (details, profile, client): (UssDetails, AuthnProfile, SoapClient),
) {
    type Client = SoapClientBuilder;
    type Layer = UaLayerBuilder;
    type Cache = KeyCache<Own>;
    let layer = || UaLayer::builder(Own, ["naf.example.net"]);
    let gateway = || Gateway::load(PathBuf::new()).unwrap();
    typed! {
        client.request(&request).await => Result<Answer, Error>,
        SoapClient::builder("") => Client,
        SoapClient::builder(String::new()).ca("").identity(vec![], "").plaintext() => Client,
        Client::timeout => fn(Client, Duration) -> Client,
        Client::wsdl => fn(Client, Wsdl) -> Client,
        [Wsdl::V2007, Wsdl::V2010] => [Wsdl; 2],
        Client::build => fn(Client) -> Result<SoapClient, ClientError>,

        Gateway::load("") => Result<Gateway, GatewayError>,
        gateway().route("", Own) => Result<Gateway, GatewayError>,
        gateway().run().await => Result<(), GatewayError>,

        Request::new("", request.naf_id.clone()) => Request,
        (request.btid, request.naf_id) => (String, NafId),
        (request.gsids, request.gba_u_aware) => (Vec<String>, bool),
        Answer::new => fn(Key, SystemTime, SystemTime) -> Answer,
        answer.authn_context(profile, KeyKind::Me) => Option<AuthnContext>,
        (answer.me_key, answer.uicc_key, answer.impi) => (Key, Option<Key>, Option<Arc<str>>),
        [answer.created, answer.expires] => [SystemTime; 2],
        (answer.gba_type, answer.uss) => (GbaType, UssList),
        Error::code => fn(&Error) -> u32,
        [Error::NotAuthorized("".into()), Error::UnknownBtid("".into())] => [Error; 2],
        [Error::InvalidValue("".into()), Error::MissingValue("".into())] => [Error; 2],
        [Error::Unavailable("".into()), Error::Busy(String::new().into())] => [Error; 2],

        Key::from([0; 32]).as_bytes().to_owned() => [u8; 32],
        Key::to_base64 => fn(&Key) -> String,
        [NafId::HTTP_DIGEST, NafId::tls_protocol(0_u16)] => [[u8; 5]; 2],
        [NafId::new("", [0; 5]), NafId::from_bytes(vec![])] => [Result<NafId, InvalidNafId>; 2],
        NafId::fqdn => fn(&NafId) -> &str,
        NafId::protocol => fn(&NafId) -> [u8; 5],
        NafId::as_bytes => fn(&NafId) -> &[u8],
        [GbaType::ThreeG, GbaType::TwoG, GbaType::Digest] => [GbaType; 3],

        UssList::parse => fn(&str) -> Result<UssList, InvalidSettings>,
        UssList::as_slice => fn(&UssList) -> &[Uss],
        UssList::to_xml => fn(&UssList) -> String,
        Uss::gsid => fn(&Uss) -> &str,
        Uss::details => fn(&Uss) -> UssDetails,
        (details.identities, details.flags) => (Vec<String>, Vec<i32>),
        details.key_choice => Option<KeyChoice>,
        [KeyChoice::Me, KeyChoice::Uicc, KeyChoice::Either] => [KeyChoice; 3],

        AuthnProfile::new => fn(AuthnFormat, AuthnClass) -> AuthnProfile,
        [profile.format, AuthnFormat::Saml, AuthnFormat::Liberty] => [AuthnFormat; 3],
        [profile.transport, AuthnTransport::Http, AuthnTransport::Ssl] => [AuthnTransport; 3],
        [profile.class, AuthnClass::OneFactorContract, AuthnClass::TwoFactorContract] => [_; 3],
        [AuthnClass::OneFactorUnregistered, AuthnClass::TwoFactorUnregistered] => [_; 2],
        [AuthnContext::class_ref, AuthnContext::declaration] => [fn(&AuthnContext) -> String; 2],

        Cache::new => fn(Own) -> Cache,
        Cache::capacity => fn(Cache, usize) -> Cache,
        Cache::max_age => fn(Cache, Duration) -> Cache,
        layer().gsid("1").keys([KeyKind::Me, KeyKind::Uicc, KeyKind::Digest]) => Layer,
        layer().algorithms([Algorithm::Md5, Algorithm::Sha256, Algorithm::Sha512_256]) => Layer,
        layer().qops([Qop::Auth, Qop::AuthInt]).cluster([[0; 32]], Own) => Layer,
        Layer::max_body => fn(Layer, usize) -> Layer,
        Layer::nonce_lifetime => fn(Layer, Duration) -> Layer,
        Layer::authn_profile => fn(Layer, AuthnProfile) -> Layer,
        Layer::build => fn(Layer) -> Result<UaLayer, LayerError>,
        Router::new().layer(layer().build().unwrap()) => Router,
        CipherSuite(0).0 => u16,
        Refusal::reason => fn(&Refusal) -> &'static str,

        (subscriber.identities, subscriber.flags) => (Vec<String>, Vec<i32>),
        (subscriber.intended_identity, subscriber.impi) => (Option<String>, Option<Arc<str>>),
        (subscriber.btid, subscriber.gba_type, subscriber.key_kind) => (String, GbaType, KeyKind),
        [subscriber.bootstrapped, subscriber.expires] => [SystemTime; 2],
        subscriber.authn_context => Option<AuthnContext>,
    }
    bounded! {
        [Backend] SoapClient, Cache, Arc<dyn Backend>;
        [Debug] Gateway, Client, Layer, Cache;
        [Clone + Debug] SoapClient, UaLayer, UaService<Router>, Subscriber, Refusal;
        [Clone + Debug + Eq] Answer, Error, Key, Uss, UssList, UssDetails;
        [Clone + Debug + Eq] InvalidNafId, InvalidSettings;
        [Clone + Debug + Eq + Hash] Request, NafId;
        [Copy + Debug + Eq] Algorithm, Qop, CipherSuite, KeyChoice, AuthnContext, AuthnProfile;
        [Copy + Debug + Eq] AuthnClass, AuthnFormat, AuthnTransport;
        [Copy + Debug + Eq + Hash] GbaType, KeyKind, Wsdl;
        [Default] GbaType, UssList;
        [Display] GbaType, Wsdl;
        [std::str::FromStr] Wsdl;
        [FromRequestParts<()>] Subscriber;
        [std::error::Error] Error, ClientError, GatewayError, LayerError, Refusal;
        [std::error::Error] InvalidNafId, InvalidSettings;
    }
}
