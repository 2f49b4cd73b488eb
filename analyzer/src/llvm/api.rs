//! Finds libLLVM and the functions of its C interface that we use.
//!
//! The library stays loaded until the process ends.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::OnceLock;

use libloading::Library;

use crate::error::Error;

pub(crate) const OLDEST: u32 = 14;
pub(crate) const NEWEST: u32 = 19;

/// Any of LLVM's opaque references.
pub(super) type Ref = *mut c_void;
type Text = *const c_char;

macro_rules! functions {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case)]
        pub(super) struct Api {
            pub version: u32,
            /// From version 19, where debug records must be turned back into calls to be seen.
            pub LLVMSetIsNewDbgInfoFormat: Option<unsafe extern "C" fn(Ref, c_int)>,
            $(pub $name: unsafe extern "C" fn($($parameter),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Api {
            fn bind(library: Library, version: u32) -> Result<Self, libloading::Error> {
                // SAFETY: each type is that of the function in llvm-c, and `Api` keeps the library.
                unsafe {
                    Ok(Self {
                        version,
                        LLVMSetIsNewDbgInfoFormat: library.get("LLVMSetIsNewDbgInfoFormat").ok().map(|f| *f),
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
    LLVMGetValueName2(Ref, *mut usize) -> Text;
    LLVMTypeOf(Ref) -> Ref;
    LLVMGetNumOperands(Ref) -> c_int;
    LLVMGetOperand(Ref, c_uint) -> Ref;
    LLVMGetNumArgOperands(Ref) -> c_uint;
    LLVMGetInstructionOpcode(Ref) -> c_uint;
    LLVMGetConstOpcode(Ref) -> c_uint;
    LLVMGetOrdering(Ref) -> c_uint;
    LLVMGetGEPSourceElementType(Ref) -> Ref;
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
            Err(_) => major = OLDEST,
        }
    }
    major
}

/// The library that ORBIT_LIBLLVM names, or else the newest, which reads the most.
fn find() -> Result<Api, Error> {
    let (name, library) = match std::env::var("ORBIT_LIBLLVM") {
        Ok(name) if !name.is_empty() => (name.clone(), open(&name)),
        _ => (OLDEST..=NEWEST)
            .rev()
            .flat_map(|v| {
                [
                    format!("-{v}.so.1"),
                    format!(".so.{v}.1"),
                    format!("-{v}.so"),
                ]
            })
            .map(|suffix| format!("libLLVM{suffix}"))
            .find_map(|name| open(&name).ok().map(|library| (name, Ok(library))))
            .ok_or(Error::NoLibrary)?,
    };
    let bad = |cause| Error::BadLibrary {
        name: name.clone(),
        cause,
    };
    let explain = |error: libloading::Error| {
        bad(std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string))
    };
    let library = library.map_err(explain)?;
    match version_of(&library) {
        version @ OLDEST..=NEWEST => Api::bind(library, version).map_err(explain),
        version => Err(bad(format!("it is version {version}"))),
    }
}

pub(super) fn load() -> Result<&'static Api, Error> {
    static API: OnceLock<Api> = OnceLock::new();
    if let Some(api) = API.get() {
        return Ok(api);
    }
    let api = find()?;
    // SAFETY: the handler is a function, so it outlives the library.
    unsafe { (api.LLVMInstallFatalErrorHandler)(fatal) };
    Ok(API.get_or_init(|| api))
}
