//! `[app.form_login]`.

/// The names of a login form's two fields.
#[derive(Clone)]
pub struct LoginFields {
    pub user: String,
    pub password: String,
}
