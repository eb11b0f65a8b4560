import { vi } from 'vitest'

// What a module remembers, such as the secrets to hide, must not pass from one test file to the next.
vi.resetModules()
