//! The gateway as a CAS 2 and 3 server.

use crate::support::*;

#[test]
fn a_ticket_is_validated_once_for_its_own_service() {
    let partner = "[[partner]]\nname = 'app'\n[partner.destination]\ncas_services = \
        ['https://app.test/']\nattributes = { groups = '{attr.groups}', 'no name' = \
        'x', isFromNewLogin = 'true' }";
    let gateway = vouching_gateway(Setup::new(), partner);
    let mut alice = gateway.log_in("alice");
    let service = "service=https://app.test/a";
    let mut ticket = || {
        parameter(
            alice.get(&gateway.at(&format!("/_sso/cas/login?{service}"))).location(),
            "ticket",
        )
    };
    let validate =
        |rest: String| Browser::default().get(&gateway.at(&format!("/_sso/cas/{rest}"))).text();
    for (path, more, expected) in [
        ("serviceValidate", "", "<cas:user>alice</cas:user>"),
        ("p3/serviceValidate", "", "<cas:isFromNewLogin>false</cas:isFromNewLogin><cas:groups>"),
        ("p3/serviceValidate", "&format=JSON", "\"user\":\"alice\""),
        ("serviceValidate", "b", "INVALID_SERVICE"),
        ("serviceValidate", "&renew=true", "INVALID_TICKET"),
    ] {
        let ticket = ticket();
        let answer = validate(format!("{path}?ticket={ticket}&{service}{more}"));
        assert_contains(&answer, expected);
        assert!(!answer.contains("<cas:no"));
        assert_contains(&validate(format!("{path}?ticket={ticket}&{service}")), "INVALID_TICKET");
    }
    assert_contains(&validate(format!("serviceValidate?{service}")), "INVALID_REQUEST");
    let for_proxy = format!("proxyValidate?ticket={}&{service}&pgtUrl=https://app.test/", ticket());
    assert_contains(&validate(for_proxy), "UNAUTHORIZED_SERVICE_PROXY");
}
