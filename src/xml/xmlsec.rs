//! The calls into libxmlsec1 and libxml2: the only `unsafe` code in samlgate.
//!
//! The `xmlsec` crate's safe API accepts DTDs, XSLT and file URIs, and does not say which bytes
//! were signed, so only its raw bindings are used.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::{NonNull, null, null_mut};
use std::sync::LazyLock;

use xmlsec::bindings as c;

/// `XML_PARSE_NOERROR | XML_PARSE_NOWARNING | XML_PARSE_NONET`
const PARSE_OPTIONS: c_int = 1 << 5 | 1 << 6 | 1 << 11;

// Missing from the bindings, or typed differently from one library version to the next.
unsafe extern "C" {
    #[cfg(target_env = "gnu")]
    fn malloc_trim(keep: usize) -> c_int;
    safe fn _exit(status: c_int) -> !;
    fn xmlSecErrorsDefaultCallbackEnableOutput(enabled: c_int);
    fn xmlSetStructuredErrorFunc(
        data: *mut c_void,
        handler: extern "C" fn(*mut c_void, *mut c_void),
    );
}

/// Ends the process without the C libraries' exit handlers, which would free what other threads
/// are still using or are freeing themselves.
pub fn exit(status: u8) -> ! {
    _exit(status.into())
}

/// A screened document and the signature in it to work on.
pub struct Job<'a> {
    pub text: &'a str,
    /// Element positions from the root down to the Signature.
    pub path: &'a [usize],
    /// The name and value of the parent's ID attribute, if the Reference uses it.
    pub id: Option<(&'a str, &'a str)>,
}

/// The only algorithms that the library may run.
pub struct Allowed<'a> {
    pub reference: Vec<&'a str>,
    pub signed_info: [&'a str; 2],
}

/// The index of the key under which SignatureValue holds for SignedInfo. No Reference is followed.
pub fn find_signer<'k>(
    job: &Job,
    allowed: &Allowed,
    mut keys: impl Iterator<Item = &'k Key>,
) -> Option<usize> {
    let document = Document::parse(job)?;
    keys.position(|key| verify_signed_info(&document, allowed, key).is_some())
}

/// Signature validation (XML Signature, section 3.2.2), by the steps of `xmlSecDSigCtxVerify`.
fn verify_signed_info(document: &Document, allowed: &Allowed, key: &Key) -> Option<()> {
    let owner = context(key)?;
    let context = owner.get();
    // SAFETY: the context, which owns the transforms and the key, and the document outlive this
    // block. Each pointer from the library is checked for null. The transforms only borrow the node
    // set.
    unsafe {
        for name in allowed.signed_info {
            succeeded(c::xmlSecDSigCtxEnableSignatureTransform(context, transform(name)?))?;
        }
        let transforms = &raw mut (*context).transformCtx;
        let signed_info = descend(document.signature, &[0])?;
        let read = |position, usage| {
            present(c::xmlSecTransformCtxNodeRead(
                transforms,
                descend(signed_info, &[position])?,
                usage,
            ))
        };
        read(0, c::xmlSecTransformUsageC14NMethod)?;
        let method = read(1, c::xmlSecTransformUsageSignatureMethod)?;
        (*method).operation = c::xmlSecTransformOperation_xmlSecTransformOperationVerify;
        let requirements = &raw mut (*context).keyInfoReadCtx.keyReq;
        succeeded(c::xmlSecTransformSetKeyReq(method, requirements))?;
        if c::xmlSecKeyMatch((*context).signKey, null(), requirements) != 1 {
            return None;
        }
        succeeded(c::xmlSecTransformSetKey(method, (*context).signKey))?;

        let nodes = c::xmlSecNodeSetGetChildren((*signed_info).doc, signed_info, 1, 0);
        let nodes = Owned::new(nodes, c::xmlSecNodeSetDestroy)?;
        succeeded(c::xmlSecTransformCtxXmlExecute(transforms, nodes.get()))?;
        let value = descend(document.signature, &[1])?;
        succeeded(c::xmlSecTransformVerifyNodeContent(method, value, transforms))?;
        ((*method).status == c::xmlSecTransformStatus_xmlSecTransformStatusOk).then_some(())
    }
}

/// Verifies the whole signature, and returns the bytes that were digested.
pub fn verify(job: &Job, allowed: &Allowed, key: &Key) -> Option<Vec<u8>> {
    let verified = verify_with(&Document::parse(job)?, allowed, key);
    // glibc would keep the hundreds of megabytes that the tree of an aggregate took.
    #[cfg(target_env = "gnu")]
    if job.text.len() > super::MAX_BYTES {
        // SAFETY: it takes no pointer, and may be called at any time.
        unsafe { malloc_trim(0) };
    }
    verified
}

fn verify_with(document: &Document, allowed: &Allowed, key: &Key) -> Option<Vec<u8>> {
    let owner = context(key)?;
    let context = owner.get();
    // SAFETY: the context and the document outlive this block. Each pointer from the library is
    // checked for null, and the buffer is copied before the context that owns it is destroyed.
    unsafe {
        (*context).flags = c::XMLSEC_DSIG_FLAGS_STORE_SIGNEDINFO_REFERENCES
            | c::XMLSEC_DSIG_FLAGS_IGNORE_MANIFESTS;
        for name in &allowed.reference {
            succeeded(c::xmlSecDSigCtxEnableReferenceTransform(context, transform(name)?))?;
        }
        for name in allowed.signed_info {
            succeeded(c::xmlSecDSigCtxEnableSignatureTransform(context, transform(name)?))?;
        }
        succeeded(c::xmlSecDSigCtxVerify(context, document.signature))?;
        let references = &raw mut (*context).signedInfoReferences;
        if (*context).status != c::xmlSecDSigStatus_xmlSecDSigStatusSucceeded
            || c::xmlSecPtrListGetSize(references) != 1
        {
            return None;
        }
        let reference = present(c::xmlSecPtrListGetItem(references, 0))?;
        let buffer = present(c::xmlSecDSigReferenceCtxGetPreDigestBuffer(reference.cast()))?;
        let length = usize::try_from(c::xmlSecBufferGetSize(buffer)).ok()?;
        Some(std::slice::from_raw_parts(present(c::xmlSecBufferGetData(buffer))?, length).to_vec())
    }
}

/// Signs our own template, and returns its DigestValue and SignatureValue.
pub fn sign(job: &Job, key: &Key) -> Option<(String, String)> {
    let document = Document::parse(job)?;
    let context = context(key)?;
    // SAFETY: the context and the document outlive this block, and every node is the document's.
    unsafe {
        succeeded(c::xmlSecDSigCtxSign(context.get(), document.signature))?;
        let digest = descend(document.signature, &[0, 2, 2])?;
        let value = descend(document.signature, &[1])?;
        Some((text_of(digest)?, text_of(value)?))
    }
}

pub struct Key(Owned<c::xmlSecKey>);

// SAFETY: after loading, a key is only read, to take a reference on its OpenSSL key; that
// reference count is atomic.
unsafe impl Send for Key {}
// SAFETY: as for Send.
unsafe impl Sync for Key {}

impl Key {
    /// Loads a public or an unencrypted private key.
    pub fn from_pem(pem: &[u8]) -> Option<Self> {
        ready()?;
        let length = pem.len().try_into().ok()?;
        let format = c::xmlSecKeyDataFormat_xmlSecKeyDataFormatPem;
        // SAFETY: the pointer and length describe `pem`, and the new key is ours to destroy.
        unsafe {
            let key = c::xmlSecOpenSSLAppKeyLoadMemory(
                pem.as_ptr(),
                length,
                format,
                null(),
                null_mut(),
                null_mut(),
            );
            Owned::new(key, c::xmlSecKeyDestroy).map(Self)
        }
    }
}

/// A context that uses `key` alone: with no key manager, KeyInfo is never read.
fn context(key: &Key) -> Option<Owned<c::xmlSecDSigCtx>> {
    // SAFETY: each new object is handed to its owner at once: the key to the context, the value
    // to the key. Duplicating only the value is several times faster than duplicating the key.
    unsafe {
        let owner = Owned::new(c::xmlSecDSigCtxCreate(null_mut()), c::xmlSecDSigCtxDestroy)?;
        let context = owner.get();
        (*context).enabledReferenceUris =
            c::xmlSecTransformUriTypeEmpty | c::xmlSecTransformUriTypeSameDocument;
        (*context).signKey = present(c::xmlSecKeyCreate())?;
        let value = present(c::xmlSecKeyDataDuplicate(c::xmlSecKeyGetValue(key.0.get())))?;
        succeeded(c::xmlSecKeySetValue((*context).signKey, value))?;
        Some(owner)
    }
}

struct Document {
    _tree: Owned<c::xmlDoc>,
    signature: c::xmlNodePtr,
}

impl Document {
    fn parse(job: &Job) -> Option<Self> {
        ready()?;
        let text = job.text.as_ptr().cast();
        let length = job.text.len().try_into().ok()?;
        // SAFETY: the pointer and length describe `job.text`. Nodes are checked for null and live
        // as long as the tree. libxml2 copies the strings that it is given.
        unsafe {
            let tree = c::xmlReadMemory(text, length, null(), c"UTF-8".as_ptr(), PARSE_OPTIONS);
            let tree = Owned::new(tree, c::xmlFreeDoc)?;
            let signature = descend(present(c::xmlDocGetRootElement(tree.get()))?, job.path)?;
            if let Some((name, value)) = job.id {
                let name = CString::new(name).ok()?;
                let value = CString::new(value).ok()?;
                let attribute =
                    present(c::xmlHasNsProp((*signature).parent, name.as_ptr().cast(), null()))?;
                present(c::xmlAddID(null_mut(), tree.get(), value.as_ptr().cast(), attribute))?;
            }
            Some(Self { _tree: tree, signature })
        }
    }
}

/// # Safety
/// `node` must be an element of a live tree.
unsafe fn descend(mut node: c::xmlNodePtr, path: &[usize]) -> Option<c::xmlNodePtr> {
    // SAFETY: each step starts from a node that is not null.
    unsafe {
        for &position in path {
            node = present(c::xmlFirstElementChild(node))?;
            for _ in 0..position {
                node = present(c::xmlNextElementSibling(node))?;
            }
        }
    }
    Some(node)
}

/// # Safety
/// `node` must be an element of a live tree whose only children are text.
unsafe fn text_of(node: c::xmlNodePtr) -> Option<String> {
    // SAFETY: a text node's content ends in NUL.
    unsafe {
        let content = present((*present((*node).children)?).content)?;
        CStr::from_ptr(content.cast()).to_str().ok().map(str::to_owned)
    }
}

fn transform(name: &str) -> Option<c::xmlSecTransformId> {
    let name = CString::new(name).ok()?;
    // SAFETY: the list is filled once, in `ready`, and only read afterwards.
    let id = unsafe {
        c::xmlSecTransformIdListFindByHref(
            c::xmlSecTransformIdsGet(),
            name.as_ptr().cast(),
            c::xmlSecTransformUsageAny,
        )
    };
    (!id.is_null()).then_some(id)
}

/// Starts the libraries, and keeps them from printing strangers' text to standard error.
fn ready() -> Option<()> {
    extern "C" fn ignore(_: *mut c_void, _: *mut c_void) {}
    // SAFETY: runs once, before any other call into either library.
    static STARTED: LazyLock<bool> = LazyLock::new(|| unsafe {
        c::xmlInitParser();
        let started = c::xmlSecInit() >= 0
            && c::xmlSecOpenSSLAppInit(null()) >= 0
            && c::xmlSecOpenSSLInit() >= 0;
        xmlSecErrorsDefaultCallbackEnableOutput(0);
        started
    });
    STARTED.then_some(())?;
    // SAFETY: the handler belongs to this thread and touches neither argument.
    unsafe { xmlSetStructuredErrorFunc(null_mut(), ignore) };
    Some(())
}

/// A C object and the function that destroys it.
struct Owned<T> {
    pointer: NonNull<T>,
    destroy: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` must be null, or an object that nothing else owns and that `destroy` frees.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        NonNull::new(pointer).map(|pointer| Self { pointer, destroy })
    }

    fn get(&self) -> *mut T {
        self.pointer.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: promised by the caller of `new`.
        unsafe { (self.destroy)(self.get()) };
        // A failed signature leaves errors that OpenSSL's next user on this thread would inherit.
        drop(openssl::error::ErrorStack::get());
    }
}

fn present<T>(pointer: *mut T) -> Option<*mut T> {
    (!pointer.is_null()).then_some(pointer)
}

fn succeeded(code: c_int) -> Option<()> {
    (code >= 0).then_some(())
}
