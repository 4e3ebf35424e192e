// Pins in a BPF file system, and the operations on descriptors that Node.js lacks.
#include "addon.h"

#include <bpf/bpf.h>
#include <poll.h>
#include <sys/file.h>
#include <sys/mount.h>

namespace {

Napi::Value MountBpffs(const Napi::CallbackInfo &call)
{
	return Defer(call, [path = Text(call[0])] {
		Check(mount("bpf", path.c_str(), "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC,
			    "mode=700"),
		      "mount");
		return Nothing();
	});
}

Napi::Value Pin(const Napi::CallbackInfo &call)
{
	return Defer(call, [object = Int(call[0]), path = Text(call[1])] {
		Check(bpf_obj_pin(object, path.c_str()), "BPF_OBJ_PIN");
		return Nothing();
	});
}

Napi::Value OpenPin(const Napi::CallbackInfo &call)
{
	return Napi::Number::New(call.Env(),
				 Check(bpf_obj_get(Text(call[0]).c_str()), "BPF_OBJ_GET"));
}

Napi::Value TryLock(const Napi::CallbackInfo &call)
{
	int mode = call[1].As<Napi::Boolean>() ? LOCK_EX : LOCK_SH;
	bool locked = flock(Int(call[0]), mode | LOCK_NB) == 0;

	if (!locked && errno != EWOULDBLOCK)
		throw Failure{ errno, "flock" };
	return Napi::Boolean::New(call.Env(), locked);
}

Napi::Value HasReader(const Napi::CallbackInfo &call)
{
	pollfd output = { Int(call[0]), 0, 0 };

	if (poll(&output, 1, 0) < 0 && errno != EINTR)
		throw Failure{ errno, "poll" };
	return Napi::Boolean::New(call.Env(), !(output.revents & (POLLERR | POLLHUP)));
}

} // namespace

void ExportObjects(Napi::Object exports)
{
	Export(exports, "mountBpffs", MountBpffs);
	Export(exports, "pin", Pin);
	Export(exports, "openPin", OpenPin);
	Export(exports, "tryLock", TryLock);
	Export(exports, "hasReader", HasReader);
}
