//! Launching on memory and streams that belong to other libraries.

use drivers::{matmul, saxpy};
use tile_runtime::cudarc::driver::{CudaContext, result};
use tile_runtime::{Device, Error, Stream};

use crate::scenario::{Scenario, function, journal};
use crate::{assert_mentions, filled, saxpy_works};

#[test]
fn cudarc_slices_are_ordered_with_launches_in_both_directions() {
    Scenario::with_gpus("sm_86,sm_80").run(|| {
        let context = CudaContext::new(1).unwrap();
        let streams = [
            context.new_stream().unwrap(),
            context.default_stream(),
            context.per_thread_stream(),
        ];
        for theirs in &streams {
            let stream = Stream::from_cudarc(theirs)?;
            assert_eq!(stream.device().to_string(), "cuda:1");
            for launcher in [stream.clone(), stream.device().new_stream()?] {
                let x = streams[0].clone_htod(&[1.0f32, 2.0, 3.0]).unwrap();
                let mut y = theirs.clone_htod(&[10.0f32; 4]).unwrap();
                launcher.run(|| {
                    let mut tail = y.slice_mut(1..);
                    let mut tail = stream.view_cudarc_mut(&mut tail, [3])?;
                    saxpy(2.0, &stream.view_cudarc(&x, [3])?, &mut tail)
                })?;
                assert_eq!(journal("live allocations"), ["live allocations 2"]);
                assert_eq!(streams[0].clone_dtoh(&y).unwrap(), [10.0, 12.0, 14.0, 16.0]);
            }
        }
        Ok(())
    });
}

#[test]
fn memory_that_a_gpu_cannot_reach_is_refused() {
    Scenario::with_gpus("sm_80,sm_80").run(|| {
        let [first, second] =
            [0, 1].map(|ordinal| CudaContext::new(ordinal).unwrap().default_stream());
        let (stream, slice) = (
            Stream::from_cudarc(&first)?,
            second.alloc_zeros::<f32>(4).unwrap(),
        );
        assert_mentions(stream.view_cudarc(&slice, [4]), &["another device"]);
        assert_mentions(stream.view_cudarc(&slice, [5]), &["5 elements", "has 4"]);
        assert_mentions(
            stream.device().view(&[1.0f32], [1]),
            &["cuda:0 cannot view host memory"],
        );
        Ok(())
    });
}

#[test]
fn the_threads_current_device_is_left_alone() {
    Scenario::with_gpus("sm_80,sm_86,gfx942,gfx1100").run(|| {
        let theirs = CudaContext::new(0).unwrap();
        saxpy_works(&Device::open("cuda:1")?)?;
        assert_eq!(result::ctx::get_current().unwrap(), Some(theirs.cu_ctx()));

        saxpy_works(&Device::open("hip:1")?)?;
        let mut ordinal = -1;
        // SAFETY: this is the function's type.
        unsafe { function::<unsafe extern "C" fn(*mut i32) -> u32>("hipGetDevice")(&mut ordinal) };
        assert_eq!(ordinal, 0);
        Ok(())
    });
}

#[test]
fn kernels_run_on_slices_with_any_strides() -> Result<(), Error> {
    for name in ["reference", "sim:sm_80", "sim:gfx942"] {
        let device = Device::open(name)?;
        let (a, mut c) = ([1.0f32, 2.0, 3.0, 4.0, 5.0, 6.0], [9.0; 7]);
        let a = device.view(&a, [2, 3])?;
        let mut out = device.view_mut(&mut c, [7])?.strided(5, [2, 2], [-1, -3])?;
        matmul(&a, &a.view().step_by(1, -1)?.t(), &mut out)?;
        assert_eq!(c, [9.0, 73.0, 28.0, 9.0, 28.0, 10.0, 9.0], "{name}");

        let mut y = filled(&device, 1.0, 3)?;
        saxpy(2.0, &device.view(&[4.0], [1])?.broadcast([3])?, &mut y)?;
        assert_eq!(y.to_vec()?, [9.0; 3], "{name}");
    }
    Ok(())
}
