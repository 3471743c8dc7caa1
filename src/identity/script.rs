//! Rhai scripts, for mappers that need real logic. They reach no file, network or other login.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rhai::{AST, Array, Dynamic, Engine, EvalAltResult, Map, Scope};

use super::template::FIELDS;
use super::{Attributes, Field, Identity};
use crate::refusal::{Code, Refusal};

const MAX_OPERATIONS: u64 = 500_000;
/// For operations that are slow in themselves, such as searching a long text.
const MAX_TIME: Duration = Duration::from_secs(2);
/// Only reserved, not used, unless a script nests its data as deeply as its limits allow.
const STACK_BYTES: usize = 256 << 20;
const DECISION: [&str; 4] = ["resource", "action", "action_namespace", "decision"];

thread_local! {
    static STARTED: Cell<Instant> = Cell::new(Instant::now());
}

static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
    fn no_sleep<T>(_: T) -> Result<(), Box<EvalAltResult>> {
        Err("a mapper may not sleep".into())
    }
    let mut engine = Engine::new();
    engine
        .set_strict_variables(true)
        .set_max_operations(MAX_OPERATIONS)
        .set_max_call_levels(16)
        .set_max_expr_depths(64, 32)
        .set_max_string_size(1 << 20)
        .set_max_array_size(20_000)
        .set_max_map_size(20_000)
        .on_progress(|_| (STARTED.get().elapsed() > MAX_TIME).then_some(Dynamic::UNIT))
        .on_print(|text| tracing::info!(text, "script"))
        .on_debug(|text, _, _| tracing::info!(text, "script"))
        .register_fn("sleep", no_sleep::<rhai::INT>)
        .register_fn("sleep", no_sleep::<rhai::FLOAT>)
        .disable_symbol("eval");
    engine
});

/// A template's placeholders, less the two that are tokens for an app.
fn identity_fields() -> impl Iterator<Item = (&'static str, Field)> {
    FIELDS.into_iter().filter(|(_, field)| !matches!(field, Field::Assertion | Field::Jwt))
}

#[derive(Clone)]
pub struct Script {
    file: String,
    program: Arc<AST>,
}

impl Script {
    /// A misspelled variable is an error here already. `decides` adds the action mapper's.
    pub fn compile(file: &str, source: &str, decides: bool) -> Result<Self, String> {
        let mut scope = Scope::new();
        let decision: &[_] = if decides { &DECISION } else { &[] };
        for name in
            identity_fields().map(|(name, _)| name).chain(["attr"]).chain(decision.iter().copied())
        {
            scope.push(name, ());
        }
        let program =
            ENGINE.compile_with_scope(&scope, source).map_err(|error| error.to_string())?;
        Ok(Self { file: file.to_owned(), program: Arc::new(program) })
    }

    pub(super) fn account(&self, identity: &Identity) -> Result<String, Refusal> {
        self.on_large_stack(|| {
            self.run(identity, Scope::new())?
                .into_string()
                .map_err(|kind| self.gave(kind, "a string"))
        })
    }

    pub(super) fn attributes(&self, identity: &Identity) -> Result<Attributes, Refusal> {
        self.on_large_stack(|| self.run_for_attributes(identity))
    }

    fn run_for_attributes(&self, identity: &Identity) -> Result<Attributes, Refusal> {
        let wrong = |kind: &str| self.gave(kind, "a map of strings or arrays of strings");
        let map: Map = self
            .run(identity, Scope::new())?
            .try_cast_result()
            .map_err(|other| wrong(other.type_name()))?;
        let values = |value: Dynamic| {
            let items = value.try_cast_result::<Array>().unwrap_or_else(|single| vec![single]);
            items
                .into_iter()
                .filter(|item| !item.is_unit())
                .map(|item| item.into_string().map_err(wrong))
                .collect::<Result<_, _>>()
        };
        map.into_iter().map(|(name, value)| Ok((name.into(), values(value)?))).collect()
    }

    /// `question` is the resource, the action, its namespace, and what the rules decided.
    pub fn decide<T: std::str::FromStr>(
        &self,
        identity: &Identity,
        question: [&str; 4],
    ) -> Result<T, Refusal> {
        let mut scope = Scope::new();
        for (name, value) in DECISION.into_iter().zip(question) {
            scope.push(name, value.to_owned());
        }
        let answer = self.on_large_stack(|| Ok(self.run(identity, scope)?.to_string()))?;
        answer.parse().map_err(|_| {
            self.gave(&format!("{answer:?}"), "\"Permit\", \"Deny\" or \"Indeterminate\"")
        })
    }

    /// A script's values are also printed and dropped by recursion, so `job` must return none.
    fn on_large_stack<T: Send>(
        &self,
        job: impl FnOnce() -> Result<T, Refusal> + Send,
    ) -> Result<T, Refusal> {
        std::thread::scope(|scope| {
            let thread =
                std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, job);
            let thread = thread.map_err(|error| {
                Code::Unavailable.because(format!(
                    "{} needs a thread with 256 MB of address space: {error}",
                    self.file
                ))
            })?;
            thread
                .join()
                .unwrap_or_else(|_| Err(Code::Internal.because("a script's thread failed")))
        })
    }

    fn run(&self, identity: &Identity, mut scope: Scope) -> Result<Dynamic, Refusal> {
        for (name, field) in identity_fields() {
            scope.push(name, field.values(identity).concat());
        }
        let array = |values: &Vec<String>| {
            Dynamic::from_array(values.iter().cloned().map(Dynamic::from).collect())
        };
        scope.push(
            "attr",
            identity
                .claims()
                .attributes
                .iter()
                .map(|(name, values)| (name.into(), array(values)))
                .collect::<Map>(),
        );
        STARTED.set(Instant::now());
        let result = ENGINE.eval_ast_with_scope(&mut scope, &self.program);
        result.map_err(|error| Code::ScriptFailed.because(format!("{}: {error}", self.file)))
    }

    fn gave(&self, what: &str, wanted: &str) -> Refusal {
        Code::ScriptFailed.because(format!("{} gave {what}, not {wanted}", self.file))
    }
}
