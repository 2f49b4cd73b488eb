//! Finds libLLVM and the functions of its C interface that we use.
//!
//! The library stays loaded until the process ends.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::OnceLock;

use libloading::Library;

use crate::error::Error;

pub(crate) const OLDEST: u32 = 13;
/// The newest that was tested. A later one is used if it passes a [trial](super::trial).
pub(crate) const NEWEST: u32 = 23;
/// How many later ones are looked for. LLVM makes two a year.
const AHEAD: u32 = 20;
/// `llvm::Function::convertFromNewDbgValues`. The C interface lost its form of this in 21, before it
/// could read debug records.
const RECORDS_TO_CALLS: &str = "_ZN4llvm8Function23convertFromNewDbgValuesEv";

/// Any of LLVM's opaque references.
pub(super) type Ref = *mut c_void;
type Text = *const c_char;

macro_rules! functions {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case)]
        pub(super) struct Api {
            pub version: u32,
            /// From version 19, where debug records must be turned back into calls to be seen.
            pub records_to_calls: Option<unsafe extern "C" fn(Ref)>,
            /// From version 14.
            pub LLVMGetGEPSourceElementType: Option<unsafe extern "C" fn(Ref) -> Ref>,
            $(pub $name: unsafe extern "C" fn($($parameter),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Api {
            fn bind(library: Library, version: u32) -> Result<Self, libloading::Error> {
                // SAFETY: each type is that of the function in LLVM, and `Api` keeps the library.
                unsafe {
                    Ok(Self {
                        version,
                        records_to_calls: (version >= 19).then(|| library.get(RECORDS_TO_CALLS)).transpose()?.map(|f| *f),
                        LLVMGetGEPSourceElementType: (version >= 14).then(|| library.get("LLVMGetGEPSourceElementType")).transpose()?.map(|f| *f),
                        $($name: *library.get(stringify!($name))?,)*
                        _library: library,
                    })
                }
            }
        }
    };
}

functions! {
    LLVMInstallFatalErrorHandler(extern "C" fn(Text));
    LLVMContextCreate() -> Ref;
    LLVMContextDispose(Ref);
    LLVMCreateMemoryBufferWithMemoryRangeCopy(Text, usize, Text) -> Ref;
    LLVMParseIRInContext(Ref, Ref, *mut Ref, *mut *mut c_char) -> c_int;
    LLVMVerifyModule(Ref, c_int, *mut *mut c_char) -> c_int;
    LLVMDisposeMessage(*mut c_char);
    LLVMCreatePassBuilderOptions() -> Ref;
    LLVMDisposePassBuilderOptions(Ref);
    LLVMRunPasses(Ref, Text, Ref, Ref) -> Ref;
    LLVMConsumeError(Ref);
    LLVMGetEnumAttributeKindForName(Text, usize) -> c_uint;
    LLVMRemoveEnumAttributeAtIndex(Ref, c_uint, c_uint);
    LLVMGetModuleDataLayout(Ref) -> Ref;
    LLVMGetNamedMetadataNumOperands(Ref, Text) -> c_uint;
    LLVMGetNamedMetadataOperands(Ref, Text, *mut Ref);

    LLVMGetFirstFunction(Ref) -> Ref;
    LLVMGetNextFunction(Ref) -> Ref;
    LLVMGetFirstGlobal(Ref) -> Ref;
    LLVMGetNextGlobal(Ref) -> Ref;
    LLVMGetFirstGlobalAlias(Ref) -> Ref;
    LLVMGetNextGlobalAlias(Ref) -> Ref;
    LLVMGetFirstParam(Ref) -> Ref;
    LLVMGetNextParam(Ref) -> Ref;
    LLVMGetFirstBasicBlock(Ref) -> Ref;
    LLVMGetNextBasicBlock(Ref) -> Ref;
    LLVMGetFirstInstruction(Ref) -> Ref;
    LLVMGetNextInstruction(Ref) -> Ref;

    LLVMGetValueKind(Ref) -> c_uint;
    LLVMIsAInstruction(Ref) -> Ref;
    LLVMGetValueName2(Ref, *mut usize) -> Text;
    LLVMTypeOf(Ref) -> Ref;
    LLVMGetNumOperands(Ref) -> c_int;
    LLVMGetOperand(Ref, c_uint) -> Ref;
    LLVMGetNumArgOperands(Ref) -> c_uint;
    LLVMGetInstructionOpcode(Ref) -> c_uint;
    LLVMGetConstOpcode(Ref) -> c_uint;
    LLVMGetOrdering(Ref) -> c_uint;
    LLVMGetAllocatedType(Ref) -> Ref;
    LLVMConstIntGetSExtValue(Ref) -> i64;
    LLVMGetLinkage(Ref) -> c_uint;
    LLVMIsDeclaration(Ref) -> c_int;
    LLVMIsGlobalConstant(Ref) -> c_int;
    LLVMGlobalGetValueType(Ref) -> Ref;

    LLVMGetTypeKind(Ref) -> c_uint;
    LLVMTypeIsSized(Ref) -> c_int;
    LLVMABISizeOfType(Ref, Ref) -> i64;
    LLVMOffsetOfElement(Ref, Ref, c_uint) -> i64;
    LLVMGetElementType(Ref) -> Ref;
    LLVMGetStructName(Ref) -> Text;
    LLVMIsLiteralStruct(Ref) -> c_int;
    LLVMCountStructElementTypes(Ref) -> c_uint;
    LLVMStructGetTypeAtIndex(Ref, c_uint) -> Ref;
    LLVMIsFunctionVarArg(Ref) -> c_int;

    LLVMGetSubprogram(Ref) -> Ref;
    LLVMInstructionGetDebugLoc(Ref) -> Ref;
    LLVMGlobalCopyAllMetadata(Ref, *mut usize) -> Ref;
    LLVMValueMetadataEntriesGetMetadata(Ref, c_uint) -> Ref;
    LLVMDisposeValueMetadataEntries(Ref);
    LLVMMetadataAsValue(Ref, Ref) -> Ref;
    LLVMValueAsMetadata(Ref) -> Ref;
    LLVMGetMetadataKind(Ref) -> c_uint;
    LLVMGetMDNodeNumOperands(Ref) -> c_uint;
    LLVMGetMDNodeOperands(Ref, *mut Ref);
    LLVMGetMDString(Ref, *mut c_uint) -> Text;
    LLVMDILocationGetLine(Ref) -> c_uint;
    LLVMDISubprogramGetLine(Ref) -> c_uint;
    LLVMDIVariableGetLine(Ref) -> c_uint;
    LLVMDITypeGetLine(Ref) -> c_uint;
    LLVMDITypeGetSizeInBits(Ref) -> i64;
    LLVMDITypeGetOffsetInBits(Ref) -> i64;
    LLVMDITypeGetFlags(Ref) -> c_uint;
}

/// The file being parsed, for [`fatal`].
pub(super) static PARSING: std::sync::Mutex<String> = std::sync::Mutex::new(String::new());

/// LLVM treats some invalid input as fatal, and aborts if this returns.
extern "C" fn fatal(reason: Text) {
    // SAFETY: LLVM passes a C string.
    let cause = unsafe { CStr::from_ptr(reason) }
        .to_string_lossy()
        .into_owned();
    let path = PARSING
        .lock()
        .map(|path| path.clone())
        .unwrap_or_default()
        .into();
    eprintln!("orbit-analyze: {}", Error::Invalid { path, cause });
    std::process::exit(1);
}

fn open(name: &str) -> Result<Library, libloading::Error> {
    // SAFETY: libLLVM's initializers only set up its own state.
    unsafe { Library::new(name) }
}

/// The library's major version. It has been able to say so since 16.
fn version_of(library: &Library) -> u32 {
    type GetVersion = unsafe extern "C" fn(*mut c_uint, *mut c_uint, *mut c_uint);
    let [mut major, mut minor, mut patch] = [0; 3];
    // SAFETY: the types are those of llvm-c, and the pointers are to live integers.
    unsafe {
        match library.get::<GetVersion>("LLVMGetVersion") {
            Ok(get) => get(&mut major, &mut minor, &mut patch),
            Err(_) if library.get::<Ref>("LLVMGetAggregateElement").is_ok() => major = 15,
            Err(_) if library.get::<Ref>("LLVMGetGEPSourceElementType").is_ok() => major = 14,
            Err(_) => major = OLDEST,
        }
    }
    major
}

/// Binds the library of this `name`, and tries it if it is of an untested version.
fn accept(name: &str, library: Result<Library, libloading::Error>) -> Result<&'static Api, Error> {
    let bad = |cause| Error::BadLibrary {
        name: name.into(),
        cause,
    };
    let explain = |error: libloading::Error| {
        bad(std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string))
    };
    let library = library.map_err(explain)?;
    let version = version_of(&library);
    let api = Box::leak(Box::new(Api::bind(library, version).map_err(explain)?));
    // SAFETY: the handler is a function, so it outlives the library.
    unsafe { (api.LLVMInstallFatalErrorHandler)(fatal) };
    if version > NEWEST {
        super::trial::pass(api).map_err(|what| {
            bad(format!(
                "it is version {version}, the newest that was tested is {NEWEST}, and it reads \
                 the {what} of a known program in another way"
            ))
        })?;
    }
    Ok(api)
}

/// The library that ORBIT_LIBLLVM names, or else the newest that works, which reads the most.
fn find() -> Result<&'static Api, Error> {
    if let Some(name) = std::env::var("ORBIT_LIBLLVM")
        .ok()
        .filter(|it| !it.is_empty())
    {
        return accept(&name, open(&name));
    }
    let mut refusal = None;
    for version in (OLDEST..=NEWEST + AHEAD).rev() {
        let names = [
            format!("libLLVM-{version}.so.1"),
            format!("libLLVM.so.{version}.1"),
            format!("libLLVM-{version}.so"),
        ];
        match (names.iter()).find_map(|name| Some(accept(name, Ok(open(name).ok()?)))) {
            Some(Ok(api)) => return Ok(api),
            Some(Err(error)) => refusal = refusal.or(Some(error)),
            None => {}
        }
    }
    Err(refusal.unwrap_or(Error::NoLibrary))
}

pub(super) fn load() -> Result<&'static Api, Error> {
    static API: OnceLock<&Api> = OnceLock::new();
    if let Some(api) = API.get() {
        return Ok(api);
    }
    let api = find()?;
    Ok(API.get_or_init(|| api))
}
