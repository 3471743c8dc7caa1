//! Reads what a partner asks of our SOAP receiver.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::assertion::read_subject;
use super::{Action, SAML, SAMLP, Status, Version};
use crate::identity::Subject;
use crate::protocol::{MAX_ASSERTIONS, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

const STATEMENTS: [&str; 3] =
    ["AuthenticationStatement", "AttributeStatement", "AuthorizationDecisionStatement"];
const MAX_ACTIONS: usize = 32;

pub struct Request {
    pub id: String,
    pub issued: Option<Timestamp>,
    /// Or else the status and message that are its whole answer.
    pub inquiry: Result<RequestContent, (Status, String)>,
    /// The version to answer in.
    pub version: Version,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RequestContent {
    pub question: RequestKind,
    /// The kinds of statement that the caller can take. Empty means all.
    respond_with: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum RequestKind {
    Artifacts(Vec<String>),
    AssertionIds(Vec<String>),
    About(Subject, Query),
    /// A CAS client's.
    Ticket {
        ticket: String,
        service: String,
        #[serde(default)]
        renew: bool,
    },
}

impl RequestKind {
    /// What kind it is, and whom it is about. Never an artifact or ticket.
    pub fn for_the_log(&self) -> (&'static str, Option<&str>) {
        match self {
            Self::Artifacts(_) => ("artifact", None),
            Self::AssertionIds(_) => ("assertion-id", None),
            Self::Ticket { .. } => ("ticket", None),
            Self::About(subject, Query::Authentication { .. }) => {
                ("authentication", Some(&subject.name))
            }
            Self::About(subject, Query::Attributes { .. }) => ("attributes", Some(&subject.name)),
            Self::About(subject, Query::Decision { .. }) => ("decision", Some(&subject.name)),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Query {
    Authentication {
        method: Option<String>,
    },
    /// Designators are a name and a namespace. With none, all that is released is wanted.
    Attributes {
        designators: Vec<(String, String)>,
        resource: Option<String>,
    },
    Decision {
        resource: String,
        actions: Vec<Action>,
    },
}

impl Request {
    /// CAS clients are careless with IDs, times and versions, so only the ticket is read.
    pub fn cas_ticket(request: Node) -> Result<String, Refusal> {
        Ok(request.one((SAMLP, "AssertionArtifact"))?.content())
    }

    pub fn read(request: Node) -> Result<Self, Refusal> {
        if !request.is((SAMLP, "Request")) {
            return Err(
                Code::BadXml.because(format!("<{}> is not a SAML 1 Request", request.local_name()))
            );
        }
        let inquiry = match Version::of(request) {
            Ok(_) => RequestContent::read(request),
            Err(("" | "0", _)) => {
                Err((Status::VersionTooLow, "the lowest version is 1.0".to_owned()))
            }
            Err(_) => Err((Status::VersionTooHigh, "the highest version is 1.1".to_owned())),
        };
        Ok(Self {
            id: request.required("RequestID")?.to_owned(),
            issued: read_time(request, "IssueInstant")?,
            version: Version::of(request).unwrap_or_default(),
            inquiry,
        })
    }
}

impl RequestContent {
    pub fn new(question: RequestKind) -> Self {
        Self { question, respond_with: Vec::new() }
    }

    fn read(request: Node) -> Result<Self, (Status, String)> {
        let mut respond_with = Vec::new();
        for node in request.all((SAMLP, "RespondWith")) {
            let name = node.content();
            // A signature's canonical form drops the prefix, so an unbound one is forgiven.
            match node.resolve(&name) {
                (None | Some(SAML), local) if STATEMENTS.contains(&local) => {
                    respond_with.push(local.to_owned())
                }
                _ => {
                    return Err((
                        Status::Responder,
                        format!("RespondWith {name:?} is not a statement that we make"),
                    ));
                }
            }
        }
        let question =
            read_question(request).map_err(|refusal| (Status::Requester, refusal.cause))?;
        Ok(Self { question, respond_with })
    }

    /// Whether the caller can take every statement in an assertion that we wrote.
    pub fn can_take(&self, assertion: &str) -> bool {
        let mut present =
            STATEMENTS.into_iter().filter(|kind| assertion.contains(&format!("<saml:{kind}")));
        self.respond_with.is_empty()
            || present.all(|kind| self.respond_with.iter().any(|wanted| wanted == kind))
    }

    pub fn with_question(&self, question: RequestKind) -> Self {
        Self { question, respond_with: self.respond_with.clone() }
    }
}

fn read_question(request: Node) -> Result<RequestKind, Refusal> {
    let asked: Vec<_> = request
        .elements()
        .filter(|node| !matches!(node.local_name(), "RespondWith" | "Signature"))
        .collect();
    let all_are = |name| {
        (1..=MAX_ASSERTIONS).contains(&asked.len()) && asked.iter().all(|node| node.is(name))
    };
    let texts = || asked.iter().map(|node| node.content()).collect();
    match asked.as_slice() {
        _ if all_are((SAMLP, "AssertionArtifact")) => Ok(RequestKind::Artifacts(texts())),
        _ if all_are((SAML, "AssertionIDReference")) => Ok(RequestKind::AssertionIds(texts())),
        [query] if query.tag_name().namespace() == Some(SAMLP) => {
            let kind = read_query(*query)?;
            Ok(RequestKind::About(subject_of(*query)?, kind))
        }
        _ => Err(Code::BadXml.because(format!(
            "a request holds one query, or 1 to {MAX_ASSERTIONS} artifacts or assertion IDs"
        ))),
    }
}

/// Sun's clients may leave the name out, and enclose an earlier assertion that has it.
fn subject_of(query: Node) -> Result<Subject, Refusal> {
    let own = read_subject(query.one((SAML, "Subject"))?)?;
    let enclosed = query
        .descendants()
        .find(|node| node.is((SAML, "NameIdentifier")))
        .and_then(|name| name.parent_element());
    match enclosed {
        Some(subject) if own.name.is_empty() => read_subject(subject),
        _ => Ok(own),
    }
}

fn read_query(query: Node) -> Result<Query, Refusal> {
    let optional = |name| query.attr(name).map(str::to_owned);
    match query.local_name() {
        "AuthenticationQuery" => {
            Ok(Query::Authentication { method: optional("AuthenticationMethod") })
        }
        "AttributeQuery" => {
            let designator = |node: Node| {
                Ok((
                    node.required("AttributeName")?.to_owned(),
                    node.required("AttributeNamespace")?.to_owned(),
                ))
            };
            let designators = query
                .all((SAML, "AttributeDesignator"))
                .map(designator)
                .collect::<Result<_, Refusal>>()?;
            Ok(Query::Attributes { designators, resource: optional("Resource") })
        }
        "AuthorizationDecisionQuery" => {
            let action = |node: Node| Action {
                name: node.content(),
                namespace: node.attr("Namespace").map(str::to_owned),
            };
            let actions: Vec<_> = query.all((SAML, "Action")).map(action).collect();
            if !(1..=MAX_ACTIONS).contains(&actions.len()) {
                return Err(
                    Code::BadXml.because(format!("the query must have 1 to {MAX_ACTIONS} actions"))
                );
            }
            Ok(Query::Decision { resource: query.required("Resource")?.to_owned(), actions })
        }
        other => Err(Code::BadXml.because(format!("<{other}> is not a query that we answer"))),
    }
}
