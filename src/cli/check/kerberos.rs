//! Tries each step of a delegation.

use http::header::AUTHORIZATION;

use super::server::Tried;
use crate::config::{App, Kerberos};
use crate::delivery::kerberos::delegator::{KDC_TIMEOUT, blocking, judge_answer};
use crate::delivery::kerberos::gss::OwnCredentials;
use crate::identity::{Claims, Identity};
use crate::net::full;
use crate::proxy::fetch_from;
use crate::refusal::{Code, Refusal};

/// `account` is as apps know it, or a whole Kerberos name. The list ends at the first failure.
pub async fn try_delegation(
    app: &App,
    settings: &Kerberos,
    account: Option<&str>,
) -> Vec<(String, Tried)> {
    let mut passed = Vec::new();
    let outcome =
        tokio::time::timeout(KDC_TIMEOUT, steps(app, settings, account, &mut passed)).await;
    let outcome = outcome.unwrap_or_else(|_| {
        Err(Code::KdcUnreachable.because(format!("no answer within {KDC_TIMEOUT:?}")))
    });
    let last = passed.pop().map(|step| (step, outcome.map_err(|refusal| refusal.cause)));
    passed.into_iter().map(|step| (step, Ok(Vec::new()))).chain(last).collect()
}

/// Names each step in `begun` before it takes it, and returns the warnings of the last.
async fn steps(
    app: &App,
    settings: &Kerberos,
    account: Option<&str>,
    begun: &mut Vec<String>,
) -> Result<Vec<String>, Refusal> {
    begun.push("the gateway's own login, with the keytab".to_owned());
    let own = blocking(OwnCredentials::acquire).await?;
    let Some(account) = account else {
        return Ok(vec!["give --user to try the other steps".to_owned()]);
    };

    begun.push(format!("a ticket for {account} (S4U2Self)"));
    let claims = Claims { subject: account.to_owned(), ..Claims::default() };
    let identity = Identity::restore(
        settings.partners.first().cloned().unwrap_or_default(),
        account.to_owned(),
        claims,
    );
    let name =
        if account.contains('@') { account.to_owned() } else { settings.name_of(&identity)? };
    let realms = settings.realms.clone();
    let person = blocking(move || own.impersonate(&name, &realms)).await?;

    for upstream in &app.upstreams {
        begun.push(format!("delegation to {} (S4U2Proxy)", settings.spn));
        let spn = settings.spn.clone();
        let person = person.clone();
        let authorization = blocking(move || person.authorization(&spn)).await?;

        begun.push(format!("the ticket at {upstream}"));
        let request = http::Request::get(app.upstream_path.as_deref().unwrap_or(app.url.path()))
            .header(AUTHORIZATION, &authorization);
        let request = request.body(full("")).map_err(|error| Code::Internal.because(error))?;
        let answer = fetch_from(app, upstream, request)
            .await
            .map_err(|error| Code::AppUnreachable.because(error))?;
        judge_answer(answer, &authorization)?;
    }
    Ok(Vec::new())
}
