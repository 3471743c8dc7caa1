//! What apps call logging in and out.

const LOGIN_WORDS: [&str; 9] = [
    "login",
    "logon",
    "signin",
    "signon",
    "anmeld",
    "connexion",
    "inloggen",
    "iniciarsesi",
    "accedi",
];
const LOGOUT_WORDS: [&str; 9] = [
    "logout",
    "logoff",
    "signout",
    "signoff",
    "abmeld",
    "déconnexion",
    "deconnexion",
    "uitloggen",
    "cerrarsesi",
];

pub fn has_any(text: &str, words: &[&str]) -> bool {
    let letters: String =
        text.to_lowercase().chars().filter(|letter| !" \u{a0}-_".contains(*letter)).collect();
    words.iter().any(|word| letters.contains(word))
}

pub fn means_login(text: &str) -> bool {
    has_any(text, &LOGIN_WORDS) && !means_logout(text)
}

pub fn means_logout(text: &str) -> bool {
    has_any(text, &LOGOUT_WORDS)
}
