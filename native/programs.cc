// Loading programs, and running them on packets that never touch an interface.
#include "addon.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fcntl.h>

#include <map>
#include <memory>

namespace {

constexpr size_t kLogSize = 16 << 20;
constexpr size_t kLogTail = 4096;
constexpr auto kNetfilterProgram = static_cast<bpf_prog_type>(32);

using Numbers = std::map<std::string, int>;

Numbers ToNumbers(const Napi::Value &value)
{
	Numbers numbers;
	auto object = value.As<Napi::Object>();
	auto names = object.GetPropertyNames();

	for (uint32_t i = 0; i < names.Length(); i++)
		numbers[Text(names.Get(i))] = Int(object.Get(names.Get(i)));
	return numbers;
}

Napi::Object ToObject(Napi::Env env, const Numbers &numbers)
{
	auto object = Napi::Object::New(env);

	for (const auto &[name, number] : numbers)
		object.Set(name, number);
	return object;
}

int Duplicate(int fd)
{
	return Check(fcntl(fd, F_DUPFD_CLOEXEC, 0), "dup");
}

Finish Load(const std::string &path, const Numbers &reused, const Numbers &sizes)
{
	// Left untouched, and so not resident, unless the verifier refuses a program.
	std::unique_ptr<char[]> log(new char[kLogSize]);
	bpf_object_open_opts options = {};
	Numbers maps, programs;
	bpf_program *program;
	bpf_map *map;

	log[0] = '\0';
	options.sz = sizeof(options);
	options.kernel_log_buf = log.get();
	options.kernel_log_size = kLogSize;
	std::unique_ptr<bpf_object, decltype(&bpf_object__close)> object(
		bpf_object__open_file(path.c_str(), &options), bpf_object__close);
	if (!object)
		throw Failure{ errno, "opening " + path };

	bpf_object__for_each_map (map, object.get()) {
		if (auto fd = reused.find(bpf_map__name(map)); fd != reused.end())
			Check(bpf_map__reuse_fd(map, fd->second), "reusing a map");
		else if (auto size = sizes.find(bpf_map__name(map)); size != sizes.end())
			Check(bpf_map__set_max_entries(map, size->second), "sizing a map");
	}
	// Older libbpf does not know this section's name.
	bpf_object__for_each_program (program, object.get()) {
		if (std::string(bpf_program__section_name(program)) != "netfilter")
			continue;
		bpf_program__set_type(program, kNetfilterProgram);
		bpf_program__set_expected_attach_type(program, kNetfilterAttach);
	}
	if (int error = bpf_object__load(object.get())) {
		std::string text(log.get());

		throw Failure{ -error, "loading the BPF object",
			       text.substr(text.size() > kLogTail ? text.size() - kLogTail : 0) };
	}

	bpf_object__for_each_map (map, object.get())
		if (!bpf_map__is_internal(map) && !reused.count(bpf_map__name(map)))
			maps[bpf_map__name(map)] = Duplicate(bpf_map__fd(map));
	bpf_object__for_each_program (program, object.get())
		programs[bpf_program__name(program)] = Duplicate(bpf_program__fd(program));
	return [maps, programs](Napi::Env env) {
		auto result = Napi::Object::New(env);

		result.Set("maps", ToObject(env, maps));
		result.Set("programs", ToObject(env, programs));
		return result;
	};
}

Napi::Value LoadObject(const Napi::CallbackInfo &call)
{
	return Defer(call, [path = Text(call[0]), reused = ToNumbers(call[1]),
			    sizes = ToNumbers(call[2])] { return Load(path, reused, sizes); });
}

Napi::Value LoadProbe(const Napi::CallbackInfo &call)
{
	return Defer(call, [type = Unsigned(call[0]), attach_type = Unsigned(call[1])] {
		const bpf_insn return_zero[] = { { BPF_ALU64 | BPF_MOV | BPF_K, BPF_REG_0, 0, 0,
						   0 },
						 { BPF_JMP | BPF_EXIT, 0, 0, 0, 0 } };
		bpf_prog_load_opts options = {};

		options.sz = sizeof(options);
		options.expected_attach_type = static_cast<bpf_attach_type>(attach_type);
		return Number(Check(bpf_prog_load(static_cast<bpf_prog_type>(type), "probe", "GPL",
						  return_zero, std::size(return_zero), &options),
				    "BPF_PROG_LOAD"));
	});
}

Napi::Value VerifiedInstructions(const Napi::CallbackInfo &call)
{
	bpf_prog_info info = {};
	uint32_t size = sizeof(info);

	Check(bpf_obj_get_info_by_fd(Int(call[0]), &info, &size), "BPF_OBJ_GET_INFO_BY_FD");
	return Napi::Number::New(call.Env(), info.verified_insns);
}

Finish Run(int program, const std::vector<Bytes> &frames, const View &context)
{
	std::vector<int> results;
	double nanoseconds = 0;

	for (const Bytes &frame : frames) {
		bpf_test_run_opts run = {};
		Bytes own(context.data, context.data + context.size);

		// An XDP context must say where the frame ends.
		if (own.size() == sizeof(xdp_md))
			reinterpret_cast<xdp_md *>(own.data())->data_end = frame.size();
		run.sz = sizeof(run);
		run.data_in = frame.data();
		run.data_size_in = frame.size();
		run.ctx_in = own.empty() ? nullptr : own.data();
		run.ctx_size_in = own.size();
		Check(bpf_prog_test_run_opts(program, &run), "BPF_PROG_TEST_RUN");
		results.push_back(run.retval);
		nanoseconds += run.duration;
	}
	return [results = std::move(results), nanoseconds](Napi::Env env) {
		auto array = Napi::Array::New(env, results.size());
		auto result = Napi::Object::New(env);

		for (uint32_t i = 0; i < results.size(); i++)
			array.Set(i, results[i]);
		result.Set("results", array);
		result.Set("nanoseconds", nanoseconds);
		return result;
	};
}

Napi::Value TestRun(const Napi::CallbackInfo &call)
{
	auto array = call[1].As<Napi::Array>();
	std::vector<Bytes> frames;

	for (uint32_t i = 0; i < array.Length(); i++) {
		View frame(array.Get(i));

		frames.emplace_back(frame.data, frame.data + frame.size);
	}
	return Defer(call, [program = Int(call[0]), frames = std::move(frames),
			    context = View(call[2])] { return Run(program, frames, context); });
}

Napi::Value Exchange(const Napi::CallbackInfo &call)
{
	View frame(call[1]);
	Bytes answer(frame.size);
	bpf_test_run_opts run = {};
	auto result = Napi::Object::New(call.Env());

	run.sz = sizeof(run);
	run.data_in = frame.data;
	run.data_size_in = frame.size;
	run.data_out = answer.data();
	run.data_size_out = answer.size();
	Check(bpf_prog_test_run_opts(Int(call[0]), &run), "BPF_PROG_TEST_RUN");
	result.Set("result", run.retval);
	result.Set("frame", ToBuffer(call.Env(), answer));
	return result;
}

} // namespace

void ExportPrograms(Napi::Object exports)
{
	Export(exports, "loadObject", LoadObject);
	Export(exports, "loadProbe", LoadProbe);
	Export(exports, "verifiedInstructions", VerifiedInstructions);
	Export(exports, "testRun", TestRun);
	Export(exports, "exchange", Exchange);
}
