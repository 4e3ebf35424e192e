// Links that attach a program to a hook. Attach types are numbers: older libbpf lacks tcx.
#include "addon.h"

#include <bpf/bpf.h>
#include <sys/syscall.h>

namespace {

Napi::Value LinkCreate(const Napi::CallbackInfo &call)
{
	return Defer(call, [program = Int(call[0]), ifindex = Int(call[1]),
			    type = Unsigned(call[2]), flags = Unsigned(call[3])] {
		bpf_link_create_opts options = {};

		options.sz = sizeof(options);
		options.flags = flags;
		return Number(Check(bpf_link_create(program, ifindex,
						    static_cast<bpf_attach_type>(type), &options),
				    "BPF_LINK_CREATE"));
	});
}

// The start of `union bpf_attr` for this kind of link, which older headers lack.
struct NetfilterLink {
	uint32_t program, target, attach_type, flags;
	uint32_t family, hook;
	int32_t priority;
	uint32_t netfilter_flags;
};

Napi::Value LinkNetfilter(const Napi::CallbackInfo &call)
{
	return Defer(call, [link = NetfilterLink{ Unsigned(call[0]), 0, kNetfilterAttach, 0,
						  Unsigned(call[1]), Unsigned(call[2]),
						  Int(call[3]), 0 }] {
		return Number(Check(syscall(SYS_bpf, BPF_LINK_CREATE, &link, sizeof(link)),
				    "BPF_LINK_CREATE"));
	});
}

// The start of `struct bpf_link_info` for this kind of link.
struct NetfilterInfo {
	uint32_t type, id, program, padding;
	uint32_t family, hook;
	int32_t priority;
	uint32_t netfilter_flags;
};

Napi::Value NetfilterPriority(const Napi::CallbackInfo &call)
{
	return Defer(call, [link = Int(call[0])] {
		NetfilterInfo info = {};
		uint32_t size = sizeof(info);

		Check(bpf_obj_get_info_by_fd(link, &info, &size), "BPF_OBJ_GET_INFO_BY_FD");
		return Number(info.priority);
	});
}

Napi::Value LinkUpdate(const Napi::CallbackInfo &call)
{
	return Defer(call, [link = Int(call[0]), program = Int(call[1])] {
		Check(bpf_link_update(link, program, nullptr), "BPF_LINK_UPDATE");
		return Nothing();
	});
}

Napi::Value LinkDetach(const Napi::CallbackInfo &call)
{
	return Defer(call, [link = Int(call[0])] {
		Check(bpf_link_detach(link), "BPF_LINK_DETACH");
		return Nothing();
	});
}

// The kernel takes the RTNL lock to answer.
uint32_t InterfaceOf(int link)
{
	bpf_link_info info = {};
	uint32_t size = sizeof(info);

	Check(bpf_obj_get_info_by_fd(link, &info, &size), "BPF_OBJ_GET_INFO_BY_FD");
	// A tcx link has its ifindex in the same place.
	return info.xdp.ifindex;
}

Finish Indexes(std::vector<uint32_t> indexes)
{
	return [indexes = std::move(indexes)](Napi::Env env) {
		auto result = Napi::Array::New(env, indexes.size());

		for (uint32_t i = 0; i < indexes.size(); i++)
			result.Set(i, indexes[i]);
		return result;
	};
}

Napi::Value LinkInterfaces(const Napi::CallbackInfo &call)
{
	auto array = call[0].As<Napi::Array>();
	std::vector<int> links;

	for (uint32_t i = 0; i < array.Length(); i++)
		links.push_back(Int(array.Get(i)));
	return Defer(call, [links = std::move(links)] {
		std::vector<uint32_t> indexes;

		for (int link : links) {
			try {
				indexes.push_back(InterfaceOf(link));
			} catch (const Failure &failure) {
				// The descriptor was closed after the call, and perhaps reused.
				if (failure.error != EBADF && failure.error != EBADFD &&
				    failure.error != EINVAL)
					throw;
				indexes.push_back(0);
			}
		}
		return Indexes(std::move(indexes));
	});
}

Napi::Value PinnedInterfaces(const Napi::CallbackInfo &call)
{
	auto array = call[0].As<Napi::Array>();
	std::vector<std::string> pins;

	for (uint32_t i = 0; i < array.Length(); i++)
		pins.push_back(Text(array.Get(i)));
	return Defer(call, [pins = std::move(pins)]() -> Finish {
		std::vector<uint32_t> indexes;

		for (const auto &pin : pins) {
			Descriptor link(bpf_obj_get(pin.c_str()));

			if (link.Get() < 0 && errno != ENOENT)
				throw Failure{ errno, "BPF_OBJ_GET" };
			indexes.push_back(link.Get() < 0 ? 0 : InterfaceOf(link.Get()));
		}
		return Indexes(std::move(indexes));
	});
}

} // namespace

void ExportLinks(Napi::Object exports)
{
	Export(exports, "linkCreate", LinkCreate);
	Export(exports, "linkNetfilter", LinkNetfilter);
	Export(exports, "netfilterPriority", NetfilterPriority);
	Export(exports, "linkUpdate", LinkUpdate);
	Export(exports, "linkDetach", LinkDetach);
	Export(exports, "linkInterfaces", LinkInterfaces);
	Export(exports, "pinnedInterfaces", PinnedInterfaces);
}
