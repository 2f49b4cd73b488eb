//! The settings of an area.

use orbit_guest_runtime::abi;
use orbit_snapshots::Options;

use super::{Alloc, Area, AreaError, AreaMode, AreaSafe, Delegates, LoadError};

/// Makes areas with settings other than the defaults. One builder can make many.
///
/// ```
/// use orbit::{Area, AreaMode, collections::Vec};
///
/// let mut samples = Area::builder()
///     .mode(AreaMode::Cow)
///     .reserve(4 << 30)
///     .snapshot_limit(256 << 20)
///     .build(Vec::new_in)?;
/// samples.push(0.5);
/// # Ok::<(), orbit::AreaError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a builder makes nothing until `build` is called"]
pub struct AreaBuilder {
    options: Options,
}

impl AreaBuilder {
    /// Sets how snapshots are made. The default is [`AreaMode::Auto`].
    pub fn mode(mut self, mode: AreaMode) -> Self {
        self.options.mode = mode;
        self
    }

    /// Sets the size that the area can grow to, which is rounded up to whole GiB. It costs address
    /// space, not memory. The default is 64 GiB and the limit 16 TiB.
    pub fn reserve(mut self, bytes: usize) -> Self {
        self.options.reserve = bytes;
        self
    }

    /// Places the area at `address`, which is a multiple of 1 GiB. All of its
    /// [reservation](Self::reserve) must be free from there on, or else `build` fails with
    /// [`AreaError::AddressTaken`]. By default the kernel chooses.
    pub fn address(mut self, address: usize) -> Self {
        self.options.address = Some(address);
        self
    }

    /// Sets the area's first size. By default it starts empty and grows as needed.
    pub fn initial_size(mut self, bytes: usize) -> Self {
        self.options.initial = bytes;
        self
    }

    /// Limits the memory that the area's snapshots may cost. Past the limit a call fails, and the
    /// host goes on. By default there is no limit.
    pub fn snapshot_limit(mut self, bytes: usize) -> Self {
        self.options.snapshot_limit = Some(bytes);
        self
    }

    /// Makes an area whose root is what `init` returns.
    ///
    /// # Errors
    ///
    /// Fails if a size is past its limit, if the address is misaligned or taken, if the kernel refuses
    /// the memory or a descriptor, or inside an orbit.
    pub fn build<T: AreaSafe>(&self, init: impl FnOnce(Alloc) -> T) -> Result<Area<T>, AreaError> {
        let alloc = self.exclusive()?;
        alloc.try_box(init(alloc.clone())).map(Area::from_root)
    }

    /// Makes an area whose root is what `read` deserializes. See [`Area::load`].
    ///
    /// # Errors
    ///
    /// Fails as [`build`](Self::build) does, or with the error of `read`.
    pub fn load<T: AreaSafe, E>(
        &self,
        read: impl FnOnce() -> Result<T, E>,
    ) -> Result<Area<T>, LoadError<E>> {
        let alloc = self.exclusive()?;
        let root = alloc.load(read).map_err(LoadError::Read)?;
        Ok(Area::from_root(alloc.try_box(root)?))
    }

    fn exclusive(&self) -> Result<Alloc, AreaError> {
        let mut options = self.options.clone();
        (options.exclusive, options.never_remapped) = (true, true);
        Alloc::create(&options)
    }

    /// Makes an area for delegate objects.
    ///
    /// # Errors
    ///
    /// Fails as [`build`](Self::build) does.
    pub fn build_delegates<T: AreaSafe>(&self) -> Result<Delegates<T>, AreaError> {
        Delegates::new_in(&Alloc::create(&self.options)?)
    }
}

/// Makes an area, but not among the addresses of orbits, which only the first orbit reserves.
pub(crate) fn new_area(options: &Options) -> Result<orbit_snapshots::Area, AreaError> {
    if let Some(start) = options.address {
        let end = start.saturating_add(options.reserve.max(options.initial).max(1));
        if start < abi::TASK_END as usize && end > abi::BASE as usize {
            let holder = "orbits have 65 GiB of their own from 0x200000000000";
            return Err(AreaError::AddressTaken { start, end, holder });
        }
    }
    orbit_snapshots::Area::new(options)
}
