//! The end of a SAML 1.x login, with its attribute query.
