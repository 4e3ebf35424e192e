// libbpf and netlink for Node.js. src/dataplane/bpf/addon.ts documents each function.
#include "addon.h"

#include <bpf/libbpf.h>
#include <malloc.h>
#include <uv.h>

#include <cstring>
#include <optional>

namespace {

Napi::Error ToError(Napi::Env env, const Failure &failure)
{
	char code[64];
	auto error = Napi::Error::New(env, failure.call + ": " + strerror(failure.error));

	error.Set("errno", Napi::Number::New(env, failure.error));
	error.Set("code", std::string(uv_err_name_r(-failure.error, code, sizeof(code))));
	error.Set("syscall", failure.call);
	if (!failure.log.empty())
		error.Set("log", failure.log);
	return error;
}

class Job : public Napi::AsyncWorker {
public:
	Job(const Napi::CallbackInfo &call, std::function<Finish()> work)
		: AsyncWorker(call.Env()), promise_(call.Env()), work_(std::move(work))
	{
		for (size_t i = 0; i < call.Length(); i++)
			if (call[i].IsObject())
				arguments_.push_back(Napi::Persistent(call[i].As<Napi::Object>()));
	}

	Napi::Value Start()
	{
		Queue();
		return promise_.Promise();
	}

private:
	void Execute() override
	{
		try {
			finish_ = work_();
		} catch (const Failure &failure) {
			failure_ = failure;
		}
	}

	void OnOK() override
	{
		if (failure_)
			promise_.Reject(ToError(Env(), *failure_).Value());
		else
			promise_.Resolve(finish_(Env()));
	}

	void OnError(const Napi::Error &error) override { promise_.Reject(error.Value()); }

	Napi::Promise::Deferred promise_;
	std::vector<Napi::ObjectReference> arguments_;
	std::function<Finish()> work_;
	Finish finish_;
	std::optional<Failure> failure_;
};

Napi::Object Init(Napi::Env, Napi::Object exports)
{
	// glibc raises this threshold as large blocks are freed, and then does not return later
	// ones to the system: 100 MiB after listing a large cluster. Setting it, even to its
	// default, prevents that.
	mallopt(M_MMAP_THRESHOLD, 128 << 10);
	libbpf_set_print(nullptr);
	ExportBtf(exports);
	ExportLinks(exports);
	ExportMaps(exports);
	ExportNetlink(exports);
	ExportObjects(exports);
	ExportPrograms(exports);
	ExportRings(exports);
	return exports;
}

} // namespace

Napi::Value Defer(const Napi::CallbackInfo &call, std::function<Finish()> work)
{
	return (new Job(call, std::move(work)))->Start();
}

Finish Nothing()
{
	return [](Napi::Env env) { return env.Undefined(); };
}

Finish Number(double value)
{
	return [value](Napi::Env env) { return Napi::Number::New(env, value); };
}

void Export(Napi::Object exports, const char *name, Function function)
{
	auto guarded = [function](const Napi::CallbackInfo &call) {
		try {
			return function(call);
		} catch (const Failure &failure) {
			throw ToError(call.Env(), failure);
		}
	};
	exports.Set(name, Napi::Function::New(exports.Env(), guarded, name));
}

NODE_API_MODULE(bitfence, Init)
